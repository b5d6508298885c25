import assert from "node:assert/strict";
import { test } from "node:test";
import { newProfile } from "./support/browser.js";
import { openPage, signedIn, signIn } from "./support/page.js";
import { demo, GATEWAY, JEDDAH, MARKUP, untilFilterSays } from "./support/stack.js";
import { until } from "./support/until.js";

/** Clicks, and checks the rows that this adds to the log, oldest first. Gives the tokens that the click sent. */
async function press(page, name, ...expected) {
  const rows = () =>
    page
      .locator("#log .line")
      .evaluateAll((lines) => lines.map((it) => [...it.children].map((part) => part.textContent).join(" ")));
  const before = (await rows()).length;
  const [request] = await Promise.all([page.waitForRequest("**/api/**"), page.getByRole("button", { name }).click()]);
  await until(`the rows of "${name}"`, async () => (await rows()).length >= before + expected.length);
  assert.deepEqual((await rows()).reverse().slice(before), expected);
  const { authorization, "x-erp-token": erpToken } = request.headers();
  return { Authorization: authorization, "X-ERP-Token": erpToken };
}

const SALES = "200 GET /api/sales Reached the service";
const EXCHANGE = "200 POST /api/erp/access-token New ERP token issued";

test("the page shows companies, Arabic branch names and modules, and the service sees the chosen branch", async (t) => {
  const page = await signedIn(t);
  assert.deepEqual(await page.locator("legend").allInnerTexts(), ["Acme Logistics", "Acme Trading"]);
  assert.deepEqual(await page.locator("#branches label").allInnerTexts(), ["الدمام", "الرياض", "جدة"]);
  assert.equal(await page.locator("#branches label bdi:dir(rtl)").count(), 3);
  assert.deepEqual(await page.locator("#modules li").allInnerTexts(), ["Accounting", "Sales"]);

  await page.getByLabel("جدة").check();
  await press(page, "Create an invoice", "200 POST /api/sales/invoices Reached the service");
  assert.equal(await page.locator("dt:text-is('X-Branch-Id') + dd").innerText(), JEDDAH);

  await page.reload();
  assert.equal(await page.getByRole("radio", { checked: true }).inputValue(), JEDDAH);
});

test("the page shows a permission that counts in one company only", async (t) => {
  const page = await signedIn(t);
  await page.getByRole("button", { name: "Compare my branches" }).click();
  await page.locator("#places dd").first().waitFor();
  assert.equal(await page.locator("#places dt").first().innerText(), "Acme Logistics, الدمام");
  assert.deepEqual(await page.locator("#places dd:first-of-type mark").allInnerTexts(), ["accounting:write"]);
  assert.equal(await page.locator("#places mark").count(), 1);
});

test("the page shows a branch named with markup as text", async (t) => {
  const page = await signedIn(t, "owner@example.com (globex)");
  assert.deepEqual(await page.locator("#branches label").allInnerTexts(), [MARKUP]);
  assert.equal(await page.locator("main img").count(), 0);
});

test("the page shows refusals, and a wrong password", async (t) => {
  const page = await openPage(t);
  await signIn(page, "clerk@example.com (acme)", "wrong");
  assert.equal(await page.getByRole("alert").innerText(), "The password is wrong.");
  await signIn(page, "clerk@example.com (acme)");
  await page.getByRole("radio", { checked: true }).waitFor();

  await press(page, "Create an invoice", "403 POST /api/sales/invoices permission_forbidden");
  await press(page, "Claim another branch", "403 GET /api/sales refresh branch_forbidden");
  const unlicensed = "403 GET /api/hr/employees refresh module_forbidden";
  await press(page, "List employees", unlicensed, EXCHANGE, unlicensed);
});

test("the page shows supersession, revocation with its recovery, and the end of the login", async (t) => {
  const page = await signedIn(t);
  await untilFilterSays(200, await press(page, "Supersede my ERP token", EXCHANGE), { refresh: true });
  await press(page, "List sales", "200 GET /api/sales refresh Reached the service", EXCHANGE);

  const revoked = await press(page, "Revoke my ERP token", "204 POST /api/erp/revoke-token ERP tokens revoked");
  await untilFilterSays(401, revoked);
  await press(page, "List sales", "401 GET /api/sales refresh token_revoked", EXCHANGE, SALES);
  assert.doesNotMatch(await page.content(), /eyJ/);

  await untilFilterSays(498, await press(page, "End my login", "204 POST /api/auth/logout Login ended"));
  await page.getByRole("button", { name: "List sales" }).click();
  await page.getByLabel("Password").waitFor();
  assert.equal(await page.getByRole("alert").innerText(), "You were signed out: identity_revoked.");

  await signIn(page, "manager@example.com (acme)");
  await page.getByRole("radio", { checked: true }).waitFor();
  await press(page, "List sales", SALES);
});

test("the page calls with one token, shows its menu, and an admin's change holds for the same token", async (t) => {
  const page = await signedIn(t);
  const path = "/api/one-token/hr";
  const sent = await press(page, "Ask for sales", "200 GET /api/one-token/sales Reached the service");
  assert.equal(sent["X-ERP-Token"], undefined);
  await press(page, "Ask for employees", `403 GET ${path} module_forbidden`);

  await press(page, "License Hr", `200 PUT ${path}-licence Licence changed`);
  await untilFilterSays(200, { Authorization: sent.Authorization }, { path });
  assert.deepEqual(await press(page, "Ask for employees", `200 GET ${path} Reached the service`), sent);

  await page.getByRole("button", { name: "Show my menu" }).click();
  await page.locator("#menu dd").first().waitFor();
  const listed = (title) => page.locator(`#menu dt:text-is('${title}') + dd bdi`).allInnerTexts();
  assert.deepEqual(await listed("Modules"), ["Accounting", "Hr", "Sales"]);
  assert.deepEqual(await listed("Branches"), ["الدمام", "الرياض", "جدة"]);

  await press(page, "Withdraw Hr", `200 DELETE ${path}-licence Licence changed`);
  await untilFilterSays(403, { Authorization: sent.Authorization }, { path });
  assert.deepEqual(await press(page, "Ask for employees", `403 GET ${path} module_forbidden`), sent);
});

test("the page loads only from the gateway, under a strict policy, and gets no secret", async (t) => {
  const page = await (await newProfile(t)).newPage();
  const loaded = [];
  page.on("response", (response) => loaded.push(response));
  const policy = (await page.goto(demo.page)).headers()["content-security-policy"];
  await page.getByLabel("Password").waitFor();

  assert.match(policy, /^default-src 'none'; script-src 'self';/);
  assert.doesNotMatch(policy, /unsafe|\*/);
  assert.ok(loaded.some((it) => it.url().endsWith("/demo/client/index.js")));
  for (const response of loaded) {
    assert.equal(new URL(response.url()).origin, GATEWAY);
    const text = await response.text();
    assert.ok(!text.includes(demo.env.ERP_ADMIN_SECRET) && !text.includes(demo.password), response.url());
  }
});
