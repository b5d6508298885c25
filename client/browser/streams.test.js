import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { decodeClaims } from "../dist/index.js";
import { newProfile } from "./support/browser.js";
import { demo, GATEWAY, JEDDAH, MANAGER, revoke } from "./support/stack.js";
import { readyTab } from "./support/tab.js";
import { until } from "./support/until.js";

const SOCKET = `${GATEWAY.replace("http", "ws")}/api/feed`;

/** Runs in the page. `heard` gets the branch of each connection's first message, and why the stream stopped. */
function listen([transport, url]) {
  const heard = (window.heard = []);
  window.app.client.keepConnected(url, {
    connect(address) {
      const connection = new window[transport](address);
      connection.addEventListener("message", ({ data }) => heard.push(JSON.parse(data).branchId), { once: true });
      return connection;
    },
    onStop: (error) => heard.push(error.code),
  });
}

async function listening(t, transport, url, options) {
  const tab = await readyTab(await newProfile(t), options);
  await tab.client("switchBranch", JEDDAH);
  await tab.sent();
  await tab.page.evaluate(listen, [transport, url]);
  async function hears(...expected) {
    await tab.page.waitForFunction((count) => window.heard.length >= count, expected.length);
    assert.deepEqual(await tab.page.evaluate(() => window.heard), expected);
  }
  return { ...tab, hears };
}

for (const [transport, url, token, renewal] of [
  ["WebSocket", SOCKET, "erp", ["/api/erp/access-token 200"]],
  ["EventSource", `${GATEWAY}/api/feed`, "context", ["/auth/context/refresh 401", "/auth/context 200"]],
]) {
  test(`${transport}, ${token} token: it reconnects after a revocation, and stops when the login ends`, async (t) => {
    const tab = await listening(t, transport, url, { token });
    await tab.hears(JEDDAH);

    await revoke({ user: MANAGER });
    await tab.hears(JEDDAH, JEDDAH);
    assert.deepEqual(await tab.sent(), ["/api/feed 401", ...renewal, "/api/feed 200"]);

    await revoke({ session: decodeClaims(await tab.client("bearerToken")).sid });
    await tab.hears(JEDDAH, JEDDAH, "identity_revoked");
    assert.deepEqual([await tab.sent(), await tab.signOuts()], [["/api/feed 498"], ["identity_revoked"]]);
  });
}

test("a WebSocket that is refused from the start stops with the filter's reason", async (t) => {
  const tab = await listening(t, "WebSocket", `${SOCKET}?branchId=b0000000-0000-4000-8000-000000000004`);
  await tab.hears("branch_forbidden");
  assert.deepEqual(await tab.signOuts(), []);
});

test("a stream to a rule that reads no query says so, and the user stays signed in", async (t) => {
  const tab = await listening(t, "EventSource", `${GATEWAY}/api/sales`);
  await tab.hears("query_not_read");
  assert.deepEqual([(await tab.call("/api/sales")).status, await tab.signOuts()], [200, []]);
});

test("an address works with no header, or beside the bearer token's, and its tokens reach no log", async (t) => {
  const tab = await readyTab(await newProfile(t));
  const id = crypto.randomUUID();
  const status = async (address, headers) => (await fetch(address, { method: "HEAD", headers })).status;
  const whole = await tab.client("address", `${GATEWAY}/api/feed`);
  const partial = await tab.client("address", `${GATEWAY}/api/feed`, { bearer: null });
  const bearer = { Authorization: `Bearer ${await tab.client("bearerToken")}` };
  assert.deepEqual([await status(whole), await status(partial, bearer), await status(whole, bearer)], [200, 200, 400]);

  await status(`${GATEWAY}/${id}`);
  const log = () => readFileSync(join(demo.folder, "up.log"), "utf8");
  await until("Envoy to write its log", () => log().includes(id));
  const { folder } = JSON.parse(log().match(/^.*"event":"ready".*$/m)[0]);
  assert.ok(!(log() + readFileSync(join(folder, "envoy.log"), "utf8")).includes("eyJ"));
});
