import assert from "node:assert/strict";
import { test } from "node:test";
import { createLocalLogin, memoryStore } from "../dist/index.js";
import { claimsOf, EXCHANGE, gateway, HOUR, JEDDAH, jwt, REFRESH, refusal, RIYADH } from "./support/gateway.js";

const NORTH = { id: "شمال: 1", subdomain: "north" };
const SOUTH = { id: "7", subdomain: null };
const LIST = "/auth/tenants";

async function inTenants(t, tenants = [NORTH, SOUTH]) {
  return Object.assign(await gateway(t), { tenants });
}

const tenantOf = ({ headers }) => claimsOf(headers["x-erp-token"] ?? headers["x-access-context"]).tenant;

/** A store whose keys a test can see. */
function openStore() {
  const values = new Map();
  const set = async (key, value) => void (value === undefined ? values.delete(key) : values.set(key, value));
  return { ...memoryStore(), values, get: async (key) => values.get(key), set };
}

test("a user of several tenants is told to choose, by id or by subdomain", async (t) => {
  const mock = await inTenants(t);
  const tab = mock.tab();
  await assert.rejects(tab.call(), { code: "tenant_required", status: 400, message: /switchTenant\(\)/ });
  const stopped = await new Promise((onStop) => tab.keepConnected(mock.api, { connect: assert.fail, onStop }));
  assert.equal(stopped.code, "tenant_required");
  assert.deepEqual(await tab.tenants(), [NORTH, SOUTH]);
  assert.equal(await tab.tenant(), undefined);

  assert.deepEqual(await tab.switchTenant("NORTH"), NORTH);
  await tab.call();
  assert.deepEqual(await tab.switchTenant(7), SOUTH);
  await tab.call();
  assert.deepEqual(mock.served.map(tenantOf), [NORTH.id, SOUTH.id]);
  assert.deepEqual(tab.signOuts, []);
});

test("tabs share a token within a tenant and never across, and a sign-out in any tab drops all", async (t) => {
  const mock = await inTenants(t);
  const store = openStore();
  const tabs = [NORTH, SOUTH, NORTH].map(({ id }) => mock.tab({ store, preferredTenantId: id }));
  for (const tab of [...tabs, ...tabs]) await tab.call();
  assert.deepEqual(mock.served.map(tenantOf), [NORTH.id, "7", NORTH.id, NORTH.id, "7", NORTH.id]);
  assert.equal(mock.exchanges(), 2);

  await tabs[0].forget();
  assert.deepEqual([...store.values.keys()], []);
});

for (const token of ["erp", "context"]) {
  test(`${token}: a request in flight during a switch is retried in its own tenant and branch`, async (t) => {
    const mock = await inTenants(t);
    const tab = mock.tab({ token, preferredTenantId: NORTH.id, preferredBranchId: JEDDAH.branchId });
    const held = mock.hold("/api/sales");
    const call = tab.call();
    await held.arrived;
    await tab.switchTenant(SOUTH.id);
    held.release(refusal(401, "token_revoked", REFRESH));
    assert.equal((await call).status, 200);
    await tab.call();

    const branchOf = ({ headers }) => headers["x-branch-id"] ?? claimsOf(headers["x-access-context"]).bid;
    assert.deepEqual(mock.served.map(tenantOf), [NORTH.id, SOUTH.id]);
    assert.deepEqual(mock.served.map(branchOf), [JEDDAH.branchId, RIYADH.branchId]);
  });
}

test("a request waits for an earlier switch, and is not moved by a later one", async (t) => {
  const mock = await inTenants(t);
  const tab = mock.tab({ preferredTenantId: NORTH.id });
  const held = mock.hold(LIST);
  const call = tab.call();
  await held.arrived;
  const switched = tab.switchTenant(SOUTH.id);
  const later = tab.authorize(mock.api);
  held.release();
  await Promise.all([call, switched]);
  assert.deepEqual(mock.served.map(tenantOf), [NORTH.id]);
  assert.equal(claimsOf((await later).headers["X-ERP-Token"]).tenant, SOUTH.id);
});

test("a failed switch, or one to the same tenant, changes nothing", async (t) => {
  const mock = await inTenants(t);
  const tab = mock.tab({ preferredTenantId: NORTH.id });
  await tab.switchBranch(JEDDAH.branchId);
  await assert.rejects(tab.switchTenant("07"), { code: "tenant_forbidden" });
  mock.script(EXCHANGE, refusal(403, "tenant_forbidden"));
  await assert.rejects(tab.switchTenant(SOUTH.id), { code: "tenant_forbidden" });
  await tab.switchTenant("north");
  assert.deepEqual([await tab.tenant(), await tab.branch()], [NORTH, JEDDAH]);
  await assert.rejects(mock.tab({ token: "none" }).switchTenant(7), TypeError);
});

test("a stream reconnects in the tenant that it started in", async (t) => {
  const mock = await inTenants(t);
  const tab = mock.tab({ preferredTenantId: NORTH.id });
  let connected;
  const connection = () => new Promise((resolve) => (connected = resolve));
  const first = connection();
  const connect = (address, ended) => (connected({ address, ended }), { close() {} });
  t.after(tab.keepConnected(mock.api, { connect, firstDelayMs: 1 }).close);
  const { ended } = await first;
  await tab.switchTenant(SOUTH.id);
  mock.revokeAll();
  const second = connection();
  ended();
  assert.equal(claimsOf(new URL((await second).address).searchParams.get("erp_token")).tenant, NORTH.id);
});

test("where the directory cannot list tenants, the exchange judges the id", async (t) => {
  const mock = await inTenants(t);
  const tab = mock.tab();
  mock.script(LIST, ...Array(3).fill(refusal(404, "not_found")));
  await assert.rejects(tab.tenants(), { code: "not_found" });
  await assert.rejects(tab.switchTenant("west"), { code: "tenant_forbidden", status: 403 });
  assert.deepEqual(await tab.switchTenant(7), SOUTH);
});

test("a user's only tenant has one token, whether or not a tab names it", async (t) => {
  const mock = await inTenants(t, [NORTH]);
  const store = memoryStore();
  for (const preferredTenantId of [undefined, "north", "lost"]) await mock.tab({ store, preferredTenantId }).call();
  assert.equal(mock.exchanges(), 1);
});

test("a tab does not follow a user who is moved to another tenant", async (t) => {
  const mock = await inTenants(t, [NORTH]);
  const store = memoryStore();
  const tab = mock.tab({ store });
  await tab.call();
  mock.tenants = [SOUTH];
  mock.revokeAll();
  await assert.rejects(tab.call(), { code: "tenant_forbidden" });
  await mock.tab({ store, preferredTenantId: SOUTH.id }).call();
  await assert.rejects(tab.call(), { code: "tenant_forbidden" });
  assert.deepEqual(mock.served.map(tenantOf), [NORTH.id, SOUTH.id]);
});

test("the tab keeps its tenant for the same user's next sign-in, and not for another's", async (t) => {
  const tab = (await inTenants(t)).tab();
  await tab.switchTenant(SOUTH.id);
  await tab.forget();
  assert.deepEqual(await tab.tenant(), SOUTH);
  tab.identity = jwt({ sub: "badr" });
  assert.equal(await tab.tenant(), undefined);
});

test("a token that version 0.2 stored is used, and forgotten", async (t) => {
  const mock = await gateway(t);
  const store = openStore();
  const token = jwt({ sub: "amal", branches: [] });
  const user = '[null,"amal",null,null,null,null]';
  await store.set(`erp ${mock.url}`, { token, receivedAt: Date.now(), lifetime: HOUR, user, spent: [] });
  const tab = mock.tab({ store });
  await tab.call();
  assert.equal(mock.served[0].headers["x-erp-token"], token);
  assert.equal(mock.calls(LIST).length, 0);
  await tab.forget();
  assert.equal(store.values.size, 0);
});

test("text ids match byte for byte and travel percent-encoded, and a GUID matches in any spelling", async (t) => {
  const mock = await gateway(t);
  const guid = "b0000000-0000-4000-8000-00000000000a";
  const sentAs = [
    ["a", "a"],
    ["A", "A"],
    ["07", "07"],
    [7, "7"],
    [0, "0"],
    [" x:y+%41", "%20x%3Ay%2B%2541"],
    ["جدة", "%D8%AC%D8%AF%D8%A9"],
    [guid, guid],
  ];
  mock.branches = sentAs.map(([id]) => ({ ...JEDDAH, companyId: id, branchId: id }));
  const tab = mock.tab();
  for (const [id, sent] of sentAs) {
    await tab.switchBranch(id);
    const { headers } = await tab.authorize(mock.api);
    assert.deepEqual([headers["X-Company-Id"], headers["X-Branch-Id"]], [sent, sent]);
    assert.ok((await tab.address(mock.api)).includes(`?companyId=${sent}&branchId=${sent}&`), sent);
  }
  assert.equal((await tab.switchBranch(`{${guid.replaceAll("-", "").toUpperCase()}}`)).branchId, guid);

  await createLocalLogin({ baseUrl: mock.url }).login({ tenant: "جدة", email: "a@example.com", password: "p" });
  assert.equal(mock.calls("/api/auth/login")[0].headers["x-tenant"], "%D8%AC%D8%AF%D8%A9");
});
