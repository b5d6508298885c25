import assert from "node:assert/strict";
import { after, test } from "node:test";
import { newProfile } from "./support/browser.js";
import { startDemo } from "./support/demo.js";

// A demo of its own, because only the unchanged sample has the consultant.
const demo = await startDemo();
after(() => demo.stop());

const CONSULTANT = "consultant@example.com (acme and globex)";
const ACME = ["10000000-0000-4000-8000-000000000001", "b0000000-0000-4000-8000-000000000001"];
const JEDDAH = [ACME[0], "b0000000-0000-4000-8000-000000000002"];
const GLOBEX = ["10000000-0000-4000-8000-000000000002", "b0000000-0000-4000-8000-000000000004"];

async function open(t, profile) {
  const page = await profile.newPage();
  const errors = [];
  page.on("pageerror", (error) => errors.push(error.message));
  t.after(() => assert.deepEqual(errors, []));
  await page.goto(demo.page);
  return page;
}

async function signIn(page, password) {
  await page.getByLabel("User").selectOption(CONSULTANT);
  await page.getByLabel("Password").fill(password);
  await page.getByRole("button", { name: "Sign in" }).click();
}

async function press(page, name, path) {
  const answered = page.waitForResponse(`**${path}`);
  await page.getByRole("button", { name }).click();
  return answered;
}

/** The tenant and the branch that the service is told. */
async function placeOf(page) {
  const response = await press(page, "List sales", "/api/sales");
  assert.deepEqual([response.status(), response.headers()["x-token-refresh-required"]], [200, undefined]);
  const { headers } = await response.json();
  return [headers["X-Tenant-Id"], headers["X-Branch-Id"]];
}

async function switchTo(page, tenant, branch) {
  await page.getByLabel("Tenant").selectOption(tenant);
  await page.getByRole("radio", { name: branch, checked: true }).waitFor();
}

const storedKeys = (page) =>
  page.evaluate(async () => {
    const done = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)));
    const database = await done(indexedDB.open("erp-authz"));
    return done(database.transaction("tokens").objectStore("tokens").getAllKeys());
  });

test("one person works in two tenants, with a tab in each", async (t) => {
  const profile = await newProfile(t);
  let exchanges = 0;
  profile.on("request", (request) => (exchanges += request.url().endsWith("/api/erp/access-token")));
  const acme = await open(t, profile);
  await signIn(acme, "wrong");
  assert.equal(await acme.getByRole("alert").innerText(), "The password is wrong.");
  await signIn(acme, demo.password);
  await acme.getByLabel("جدة").check();
  const globex = await open(t, profile);
  await switchTo(globex, "globex", "Head office");
  assert.deepEqual(await globex.locator("#modules li").allInnerTexts(), ["Hr", "Sales"]);

  for (let round = 0; round < 3; round++) {
    assert.deepEqual([await placeOf(acme), await placeOf(globex)], [JEDDAH, GLOBEX]);
  }
  await Promise.all([acme.reload(), globex.reload()]);
  assert.deepEqual([await placeOf(acme), await placeOf(globex)], [JEDDAH, GLOBEX]);
  assert.equal(exchanges, 2);

  // Only Globex has paid for Hr.
  assert.equal((await press(acme, "List employees", "/employees")).status(), 403);
  assert.equal((await press(globex, "List employees", "/employees")).status(), 200);
  assert.equal((await press(globex, "Compare my branches", "/auth/context")).status(), 200);

  // A new token in one tenant leaves the other's current.
  assert.equal((await press(globex, "Supersede my ERP token", "/access-token")).status(), 200);
  assert.deepEqual(await placeOf(acme), JEDDAH);

  await switchTo(acme, "globex", "Head office");
  await switchTo(acme, "acme", "الرياض");
  assert.deepEqual(await placeOf(acme), ACME);

  assert.equal((await storedKeys(acme)).length, 3);
  await globex.getByRole("button", { name: "Sign out" }).click();
  await globex.getByLabel("Password").waitFor();
  assert.deepEqual(await storedKeys(acme), []);
});

test("the live feed moves with the tenant", async (t) => {
  const page = await open(t, await newProfile(t));
  await signIn(page, demo.password);
  await page.getByRole("button", { name: "Start the feed" }).click();
  await page.getByText(`branch ${ACME[1]}`).first().waitFor();
  await switchTo(page, "globex", "Head office");
  await page.getByText(`branch ${GLOBEX[1]}`).first().waitFor();
  assert.equal(await page.getByText(`branch ${ACME[1]}`).count(), 0);
});
