import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { EXCHANGE, gateway, jwt, REFRESH, refusal, times } from "./support/gateway.js";

const DEAD = [
  [498, "identity_revoked"],
  [401, "identity_revoked"], // under `revoked_status: 401`
  [401, "identity_invalid"],
  [401, "identity_missing"],
];
const NEWER = jwt({ sub: "amal", jti: "newer" });

for (const [status, code] of DEAD) {
  test(`${status} ${code} from the filter signs out once`, async (t) => {
    const mock = await gateway(t);
    const tab = mock.tab();
    mock.script("/api/sales", ...Array(6).fill(refusal(status, code)));
    await times(5, () => tab.call());
    assert.equal((await tab.call()).status, status);
    assert.deepEqual(tab.signOuts, [code]);
  });

  test(`${status} ${code} from the issuer signs out`, async (t) => {
    const mock = await gateway(t);
    const tab = mock.tab();
    mock.script(EXCHANGE, refusal(status, code));
    await assert.rejects(tab.call(), { code, status });
    assert.deepEqual(tab.signOuts, [code]);
  });
}

test("a bare 498 signs out, after a retry too, and again after the next login", async (t) => {
  const mock = await gateway(t);
  const tab = mock.tab();
  mock.script("/api/sales", refusal(401, "token_revoked", REFRESH), { status: 498 }, { status: 498 });
  await tab.call();
  tab.identity = NEWER;
  await tab.call();
  assert.deepEqual(tab.signOuts, ["identity_revoked", "identity_revoked"]);
});

test("outages, limits and a service's own 401 do not sign out", async (t) => {
  const mock = await gateway(t);
  const tab = mock.tab();
  for (const answer of [
    refusal(503, "unavailable"),
    refusal(429, "rate_limited"),
    { status: 401, body: { code: "identity_invalid" } },
  ]) {
    mock.script("/api/sales", answer);
    assert.equal((await tab.call()).status, answer.status);
  }
  assert.deepEqual(tab.signOuts, []);
});

test("an empty source signs out, and a failing one does not", async (t) => {
  const mock = await gateway(t);
  const empty = mock.tab({ identity: null });
  await assert.rejects(empty.call(), { code: "identity_missing" });
  const failing = mock.tab({ identityToken: () => Promise.reject(new Error("offline")) });
  await assert.rejects(failing.call(), /offline/);
  assert.deepEqual([empty.signOuts, failing.signOuts], [["identity_missing"], []]);
});

test("a late 498 does not end the next login", async (t) => {
  const mock = await gateway(t);
  const tab = mock.tab();
  const held = mock.hold("/api/sales");
  const late = tab.call();
  await held.arrived;
  tab.identity = NEWER;
  await tab.call();
  held.release(refusal(498, "identity_revoked"));
  await late;
  assert.deepEqual(tab.signOuts, []);
});

for (const path of ["/api/sales", EXCHANGE]) {
  const statusOf = (tab) =>
    tab.call().then(
      ({ status }) => status,
      ({ status }) => status,
    );

  for (const [name, next, refusals, status, calls] of [
    ["is cured by a newer token", () => NEWER, 1, 200, 2],
    ["is retried only once", (expired) => `${expired}x`, 3, 401, 2],
    ["is not retried with the same token", (expired) => expired, 1, 401, 1],
    ["is not retried as another user", () => jwt({ sub: "badr" }), 1, 401, 1],
  ]) {
    test(`identity_expired at ${path} ${name}`, async (t) => {
      const mock = await gateway(t);
      const tab = mock.tab({ identityToken: (expired) => (expired ? next(expired) : tab.identity) });
      mock.script(path, ...Array(refusals).fill(refusal(401, "identity_expired")));
      assert.equal(await statusOf(tab), status);
      assert.equal(new Set(mock.calls(path).map(({ headers }) => headers.authorization)).size, calls);
      assert.equal(mock.calls(path).length, calls);
      assert.deepEqual(tab.signOuts, []);
    });
  }
}

test("a refused request is not renewed for whoever signed in meanwhile", async (t) => {
  const mock = await gateway(t);
  const tab = mock.tab();
  const held = mock.hold("/api/sales");
  const call = tab.call();
  await held.arrived;
  tab.identity = jwt({ sub: "badr" });
  held.release(refusal(401, "token_revoked", REFRESH));
  await assert.rejects(call, { code: "identity_changed" });
  assert.equal(mock.exchanges(), 1);
});

test("errors never quote a token", async (t) => {
  const mock = await gateway(t);
  const silent = (error) => !inspect(error).includes("SECRET");
  for (const body of ["SECRET", { erpToken: "SECRET\nSECRET" }]) {
    mock.script(EXCHANGE, { body });
    await assert.rejects(mock.tab().call(), (error) => error.code === "bad_response" && silent(error));
  }
  await assert.rejects(mock.tab({ identity: "SECRET\nSECRET" }).call(), silent);
});

test("a second identity_expired offers another transport no third attempt", async (t) => {
  const mock = await gateway(t);
  const tab = mock.tab({ identityToken: (expired) => (expired ? `${expired}x` : NEWER) });
  const reply = new Response(null, refusal(401, "identity_expired"));
  const second = await (await tab.authorize(mock.api)).review(reply);
  assert.equal(second.headers.Authorization, `Bearer ${NEWER}x`);
  assert.equal(await second.review(reply), undefined);
});
