import assert from "node:assert/strict";
import { test } from "node:test";
import { enrol, GATEWAY, openApp, served } from "./support/payments.js";
import { until } from "./support/until.js";

function post({ page }, path) {
  const inPage = async (url) => (await window.app.client.fetch(url, { method: "POST", body: "payment 7" })).status;
  return page.evaluate(inPage, GATEWAY + path);
}

/** Gives the feed's first message, or the code with which it stopped. */
function listen({ page }) {
  const inPage = (url) =>
    new Promise((resolve) => {
      const onmessage = ({ data }) => (stream.close(), resolve(data));
      const stream = window.app.client.keepConnected(url, {
        connect: (address) => Object.assign(new EventSource(address), { onmessage }),
        onStop: (error) => resolve(error.code),
        firstDelayMs: 10,
      });
    });
  return page.evaluate(inPage, `${GATEWAY}/api/payments/feed`);
}

test("a password alone approves no payment, and the repeat passes after a sign-in with the code", async (t) => {
  const app = await openApp(t, "manager");
  const sent = [];
  app.page.on("request", (request) => sent.push(new URL(request.url()).pathname));
  assert.equal(await post(app, "/api/payments/approve"), 401);
  assert.deepEqual(await app.told(), [[{ acrValues: [], maxAge: 300 }], []]);
  assert.equal(await post(app, "/api/sales"), 200);
  assert.deepEqual(sent, ["/api/payments/approve", "/api/sales"]);

  await app.login((await enrol(t))());
  assert.equal(await post(app, "/api/payments/approve"), 200);
  assert.deepEqual(await app.told(), [[], []]);
  assert.deepEqual(
    served.map(({ path, body }) => `${path} ${body}`),
    ["/api/sales payment 7", "/api/payments/approve payment 7"],
  );
});

test("a sign-in grows too old, a refresh does not help, and the next code does at once", async (t) => {
  const code = await enrol(t);
  const app = await openApp(t, "manager", code());
  await until("the sign-in to grow old", async () => (await post(app, "/api/payments/release")) === 401);
  assert.deepEqual(await app.told(), [[{ acrValues: ["mfa"], maxAge: 5 }], []]);

  const refreshed = await app.page.evaluate(async () => {
    const old = await window.app.local.token();
    return (await window.app.local.token(old)) !== old;
  });
  assert.deepEqual([refreshed, await post(app, "/api/payments/release")], [true, 401]);
  await app.login(code());
  assert.equal(await post(app, "/api/payments/release"), 200);
});

test("a stream learns that it needs a step-up, and a new one connects after it", async (t) => {
  const app = await openApp(t, "manager");
  assert.equal(await listen(app), "step_up_required");
  assert.deepEqual([await app.told(), served], [[[{ acrValues: [], maxAge: undefined }], []], []]);
  await app.login((await enrol(t))());
  assert.equal(await listen(app), "paid");
});
