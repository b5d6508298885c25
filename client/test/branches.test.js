import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeClaims } from "../dist/index.js";
import { EXCHANGE, gateway, JEDDAH, jwt, REFRESH, refusal, RIYADH, toClaim } from "./support/gateway.js";

const branchesSent = (mock) => mock.calls().map(({ headers }) => headers["x-branch-id"]);

test("a request carries both tokens, the default branch and its own headers", async (t) => {
  const mock = await gateway(t);
  const tab = mock.tab();
  await tab.call({ headers: { Accept: "text/csv", "X-Branch-Id": "b1" } });
  const [{ headers }] = mock.served;
  assert.equal(headers.authorization, `Bearer ${tab.identity}`);
  assert.equal(decodeClaims(headers["x-erp-token"]).sub, "amal");
  assert.deepEqual([headers["x-company-id"], headers["x-branch-id"], headers.accept], ["c2", "b2", "text/csv"]);
});

test("claims are decoded as base64url and UTF-8", () => {
  const token = jwt(JEDDAH);
  assert.match(token, /-.*_|_.*-/);
  assert.deepEqual(decodeClaims(token), JEDDAH);
  for (const text of ["", "opaque", "a.%%%.c", jwt(null)]) assert.deepEqual(decodeClaims(text), {});
});

for (const [shape, claims, branches, modules] of [
  ["arrays", {}, [JEDDAH, RIYADH], [1, 5]],
  ["JSON strings", { branches: JSON.stringify([toClaim(JEDDAH)]), modules: "[1,5]" }, [JEDDAH], [1, 5]],
  ["lone values", { branches: toClaim(JEDDAH), modules: "5" }, [JEDDAH], [5]],
  ["nothing", { branches: undefined, modules: null }, [], []],
]) {
  test(`branches and modules are read from ${shape}`, async (t) => {
    const mock = await gateway(t);
    mock.claims = claims;
    const tab = mock.tab();
    assert.deepEqual(await tab.branches(), branches);
    assert.deepEqual(await tab.modules(), modules);
    await tab.call();
    assert.deepEqual(branchesSent(mock), [branches.at(-1)?.branchId]);
  });
}

test("the preferred branch is used only if the user holds it", async (t) => {
  const mock = await gateway(t);
  assert.deepEqual(await mock.tab({ preferredBranchId: "b1" }).branch(), JEDDAH);
  assert.deepEqual(await mock.tab({ preferredBranchId: "b9" }).branch(), RIYADH);
});

test("a request waits for a switch, and a failed switch changes nothing", async (t) => {
  const mock = await gateway(t);
  const tab = mock.tab();
  await tab.call();
  await Promise.all([tab.switchBranch("b1"), tab.call()]);
  await assert.rejects(tab.switchBranch("b9"), { code: "branch_forbidden" });
  await tab.call();
  assert.deepEqual(branchesSent(mock), ["b2", "b1", "b1"]);
  assert.equal(mock.calls(EXCHANGE).length, 1);
});

test("a retry stays in its branch after a switch", async (t) => {
  const mock = await gateway(t);
  const tab = mock.tab();
  const held = mock.hold("/api/sales");
  const call = tab.call({ method: "POST" });
  await held.arrived;
  await tab.switchBranch("b1");
  held.release(refusal(401, "token_revoked", REFRESH));
  await call;
  assert.deepEqual(branchesSent(mock), ["b2", "b2"]);
});

test("losing a branch does not move requests to another", async (t) => {
  const mock = await gateway(t);
  const tab = mock.tab();
  await tab.branch();
  mock.branches = [JEDDAH];
  mock.revokeAll();
  await tab.call();
  await tab.call();
  assert.deepEqual(branchesSent(mock), ["b2", "b2", "b2"]);
  assert.deepEqual(await tab.branches(), [JEDDAH]);
});

test("signing in again keeps the branch", async (t) => {
  const tab = (await gateway(t)).tab();
  await tab.switchBranch("b1");
  await tab.forget();
  assert.deepEqual(await tab.branch(), JEDDAH);
});

test("token: none sends the identity token alone", async (t) => {
  const mock = await gateway(t);
  const tab = mock.tab({ token: "none" });
  await tab.call();
  assert.equal(mock.served[0].headers.authorization, `Bearer ${tab.identity}`);
  assert.equal(mock.exchanges(), 0);
  assert.throws(() => mock.tab({ token: "ERP" }), /erp, context, none/);
});
