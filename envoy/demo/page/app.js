import { createClient, decodeClaims } from "./client/index.js";
import { byId, element } from "./dom.js";
import { moveFeed, offerFeed } from "./feed.js";
import { showGrants, showTenants } from "./grants.js";
import { createLogins } from "./logins.js";
import { callWithOneToken, clearMenu, showMenu } from "./one-token.js";
import { clearPlaces, showPlaces, tenantHeader } from "./places.js";
import { showTraffic } from "./traffic.js";

const accounts = await (await fetch("/demo/accounts.json")).json();
showTraffic();

const baseUrl = location.origin;
const logins = createLogins(baseUrl);
const client = createClient({
  baseUrl,
  identityToken: logins.token,
  preferredTenantId: sessionStorage.getItem("tenant") ?? undefined,
  preferredBranchId: sessionStorage.getItem("branch") ?? undefined,
  onSignOut(reason) {
    notify(`You were signed out: ${reason}.`);
    signOut().catch(report);
  },
});

function notify(text) {
  Object.assign(byId("notice"), { textContent: text, hidden: !text });
}

/** The first notice stays: what fails after a sign-out is only its echo. */
function report(error) {
  if (!byId("notice").hidden) return;
  notify(error.code === "login_failed" ? "The password is wrong." : `That failed: ${error.message}.`);
}

function on(target, type, action) {
  target.addEventListener(type, (event) => {
    notify("");
    action(event).catch(report);
  });
}

function showUser(email) {
  clearPlaces();
  clearMenu();
  byId("email").textContent = email ?? "";
  byId("sign-in").hidden = email !== undefined;
  for (const id of ["account", "workspace", "one-token", "feed"]) byId(id).hidden = email === undefined;
}

async function enter() {
  const token = await logins.token();
  for (const part of document.querySelectorAll("[data-provider]")) part.hidden = logins.isLocal();
  byId("end-login").hidden = !logins.isLocal();
  if (token && !logins.isLocal()) await showTenants(client);
  if (token) await showGrants(client);
  showUser(token && decodeClaims(token).email);
}

async function signOut() {
  try {
    await Promise.all([client.forget(), logins.logout()]);
  } finally {
    showUser(undefined);
  }
}

on(byId("sign-in"), "submit", async (event) => {
  event.preventDefault();
  await logins.login({ ...accounts[byId("user").selectedIndex], password: byId("password").value.trim() });
  byId("password").value = "";
  await enter();
});

on(byId("sign-out"), "click", signOut);

on(byId("compare-places"), "click", () => showPlaces(client, logins));

on(byId("tenant"), "change", async ({ target }) => {
  try {
    await client.switchTenant(target.value);
    sessionStorage.removeItem("branch");
    moveFeed(client);
  } finally {
    await enter(); // after a failure, the tab is still in its old tenant
  }
});

on(byId("branches"), "change", async ({ target }) => {
  try {
    sessionStorage.setItem("branch", (await client.switchBranch(target.value)).branchId);
    moveFeed(client);
  } catch (error) {
    await showGrants(client); // the tab is still in its old branch
    throw error;
  }
});

for (const button of document.querySelectorAll("[data-call]")) {
  const [method, path] = button.dataset.call.split(" ");
  on(button, "click", async () => client.fetch(path, { method, headers: tenantHeader(await client.tenant()) }));
}

for (const button of document.querySelectorAll("[data-one-token]")) {
  on(button, "click", () => callWithOneToken(client, logins, ...button.dataset.oneToken.split(" ")));
}

on(byId("show-menu"), "click", () => showMenu(client, logins));

// The client sends only branches that the user holds, so this request is made by hand.
on(byId("foreign-branch"), "click", async () => {
  const { headers } = await client.authorize("/api/sales");
  await fetch("/api/sales", { headers: { ...headers, "X-Branch-Id": crypto.randomUUID() } });
});

offerFeed(client);
const choices = accounts.map(({ tenant, email }) => `${email} (${tenant || "acme and globex"})`);
byId("user").append(...choices.map((text) => element("option", {}, text)));
await enter().catch((error) => {
  report(error);
  showUser(undefined);
});
