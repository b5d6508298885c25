import assert from "node:assert/strict";
import { test } from "node:test";
import { signedIn, signIn } from "./support/page.js";
import { DAMMAM, JEDDAH } from "./support/stack.js";

const press = (page, name) => page.getByRole("button", { name }).click();
const says = (page, state) => page.locator("#feed-state").getByText(state, { exact: true }).waitFor();
const newest = (page, text) => page.locator("#feed-rows li:first-child", { hasText: text }).waitFor();

async function watching(t) {
  const page = await signedIn(t);
  await press(page, "Start the feed");
  await says(page, "Live");
  await newest(page, DAMMAM);
  return page;
}

test("the page's feed visibly ends when the token is revoked, and comes back with a new one", async (t) => {
  const page = await watching(t);
  await press(page, "Revoke my ERP token");
  await says(page, "Ended, reconnecting");
  await page.locator("#feed-rows").getByText("The stream ended").waitFor();

  await says(page, "Live");
  await newest(page, "Invoice");
  const log = await page.locator("#log").innerText();
  assert.match(log, /New ERP token[^]+401\s+HEAD \/api\/feed\s+refresh\s+token_revoked/);
  assert.doesNotMatch(await page.content(), /eyJ/);
});

test("the page's feed ends with the login, which signs the user out and leaves no sale behind", async (t) => {
  const page = await watching(t);
  await press(page, "End my login");
  await page.getByLabel("Password").waitFor();
  assert.equal(await page.getByRole("alert").innerText(), "You were signed out: identity_revoked.");

  await signIn(page, "clerk@example.com (acme)");
  await says(page, "Off");
  assert.equal(await page.locator("#feed-rows li").count(), 0);
});

test("the page's feed follows the chosen branch, and can be stopped", async (t) => {
  const page = await watching(t);
  await page.getByLabel("جدة").check();
  await newest(page, JEDDAH);
  const closed = page.waitForEvent("requestfailed", (request) => request.url().includes(JEDDAH));
  await press(page, "Stop the feed");
  await Promise.all([closed, says(page, "Off")]);
});
