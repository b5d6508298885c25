import assert from "node:assert/strict";
import { test } from "node:test";
import { newProfile } from "./support/browser.js";
import { startExample } from "./support/example.js";
import { UNLISTED } from "./support/sites.js";
import { until } from "./support/until.js";

const { example, revoke } = await startExample("oauth2.py");

const HOME = `${example.pages}/`;
const [MANAGER, CLERK, AGENT, STRANGER] = [1, 2, 3, 9].map((n) => `a0000000-0000-4000-8000-00000000000${n}`);
const JEDDAH_INVOICES = `${HOME}branches/b0000000-0000-4000-8000-000000000002/invoices`;

/** Fills in the provider's two forms. Gives the answer that the browser ends on. */
async function signIn(page, user) {
  await page.getByPlaceholder("Enter any login").fill(user);
  await page.getByPlaceholder("and password").fill("any");
  await page.getByRole("button", { name: "Sign-in" }).click();
  return press(page, page.getByRole("button", { name: "Continue" }), HOME);
}

async function signedIn(t, user) {
  const page = await (await newProfile(t, { javaScriptEnabled: false })).newPage();
  await page.goto(HOME);
  assert.equal(outcome(await signIn(page, user)), "200");
  return page;
}

/** Follows a link to the sign-out, which ends at the provider's login form only if its session is over too. */
async function signOut(page, link) {
  await page.getByRole("link", { name: link }).click();
  await page.getByRole("button", { name: "Yes, sign me out" }).click();
  await page.getByPlaceholder("Enter any login").waitFor();
}

/** Gives the answer from `address`, once the browser shows where that led. */
async function press(page, button, address) {
  const [response] = await Promise.all([page.waitForResponse(address), page.waitForEvent("load"), button.click()]);
  return response;
}

const outcome = (response) => `${response.status()} ${response.headers()["x-authz-refusal"] ?? ""}`.trim();
const heading = (page) => page.getByRole("heading").innerText();
const jeddah = (page) => page.getByRole("row", { name: "جدة" });
const invoicesInJeddah = async (page) => Number(await jeddah(page).getByRole("cell").first().innerText());
const untilRevoked = (page) =>
  until("the token to be refused", async () => outcome(await page.goto(HOME)) === "401 identity_revoked", 10);

test("a browser with scripts off signs in, sees its branches and sends a form", async (t) => {
  const page = await signedIn(t, MANAGER);
  assert.deepEqual(await page.locator("th").allInnerTexts(), ["الدمام", "الرياض", "جدة"]);
  assert.doesNotMatch(await page.content(), /<script|eyJ/);

  const before = await invoicesInJeddah(page);
  assert.equal(outcome(await press(page, jeddah(page).getByRole("button"), JEDDAH_INVOICES)), "303");
  assert.equal(await invoicesInJeddah(page), before + 1);

  const cookies = await page.context().cookies(HOME);
  assert.ok(cookies.some(({ name }) => name === "BearerToken"));
  for (const { name, httpOnly, secure, sameSite } of cookies) {
    assert.deepEqual([httpOnly, secure, sameSite], [true, true, "Lax"], name);
    assert.notEqual(name, "RefreshToken");
  }
});

test("the directory decides, and a user whom it does not know can sign in as another", async (t) => {
  const page = await signedIn(t, CLERK);
  assert.equal(outcome(await press(page, page.getByRole("button"), "**/invoices")), "403 permission_forbidden");
  assert.equal(await heading(page), "That is not allowed");

  await signOut(page, "Sign out");
  assert.equal(outcome(await signIn(page, STRANGER)), "403 user_forbidden");
  await signOut(page, "Sign out");
  assert.equal(outcome(await signIn(page, MANAGER)), "200");
});

// SameSite keeps the cookies from the first. The second gets them, as a sibling subdomain would.
const OTHERS = {
  "another site": UNLISTED,
  "another origin of the same site": UNLISTED.replace("127.0.0.1", "localhost"),
};

for (const [name, origin] of Object.entries(OTHERS)) {
  test(`a form on ${name} creates no invoice`, async (t) => {
    const page = await signedIn(t, MANAGER);
    const before = await invoicesInJeddah(page);

    await page.goto(origin);
    await page.setContent(`<form method="post" action="${JEDDAH_INVOICES}"><button>Send</button></form>`);
    const response = await press(page, page.getByRole("button"), JEDDAH_INVOICES);

    await page.goto(HOME);
    assert.deepEqual([outcome(response), await invoicesInJeddah(page)], ["403", before]);
  });
}

test("a revoked user is told so, and signs in again with their password", async (t) => {
  const page = await signedIn(t, AGENT);
  await revoke({ user: AGENT, identity: true });
  await untilRevoked(page);
  assert.equal(await heading(page), "Your sign-in has ended");

  await signOut(page, "Sign in again");
  // A token from the same second as a revocation or a logout counts as issued before it. No person types that fast.
  const second = Math.floor(Date.now() / 1000);
  await until("the next second", () => Date.now() / 1000 > second + 1);
  assert.equal(outcome(await signIn(page, AGENT)), "200");
  assert.equal(outcome(await press(page, jeddah(page).getByRole("button"), JEDDAH_INVOICES)), "303");
});

test("signing out ends a copy of the cookies too", async (t) => {
  const page = await signedIn(t, MANAGER);
  const copy = await (await newProfile(t)).newPage();
  await copy.context().addCookies(await page.context().cookies(HOME));
  assert.equal(outcome(await copy.goto(HOME)), "200");

  await signOut(page, "Sign out");
  await untilRevoked(copy);
});
