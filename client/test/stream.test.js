import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as pause } from "node:timers/promises";
import { inspect } from "node:util";
import { until } from "../browser/support/until.js";
import { claimsOf, clock, EXCHANGE, gateway, JEDDAH, jwt, REFRESH, refusal } from "./support/gateway.js";

const FEED = "/api/feed";

/** Stands in for a WebSocket or an EventSource, which likewise say that they ended and never why. */
class Socket extends EventTarget {
  closed = false;
  constructor(address) {
    super();
    this.address = address;
    this.query = Object.fromEntries(new URL(address).searchParams);
  }
  close = () => (this.closed = true);
  end = (type = "close") => this.dispatchEvent(new Event(type));
}

function watch(t, mock, tab, options) {
  const feed = { sockets: [], waits: [], stops: [] };
  const stream = tab.keepConnected(mock.url.replace("http", "ws") + FEED, {
    connect: (address) => feed.sockets[feed.sockets.push(new Socket(address)) - 1],
    onWait: (ms) => feed.waits.push(ms),
    onStop: (error) => feed.stops.push(error),
    firstDelayMs: 2,
    ...options,
  });
  t.after(stream.close);
  return Object.assign(feed, stream, {
    socket: (index) => until(`connection ${index}`, () => feed.sockets[index]),
    stopped: async () => (await until("the stream to stop", () => feed.stops[0])).code,
  });
}

async function connected(t, tabOptions, options) {
  const mock = await gateway(t);
  const tab = mock.tab(tabOptions);
  const feed = watch(t, mock, tab, options);
  return { mock, tab, feed, first: await feed.socket(0) };
}

test("after a revocation the stream reconnects with a new ERP token", async (t) => {
  const { mock, feed, first } = await connected(t);
  assert.match(first.address, /^ws:/);
  assert.deepEqual(mock.calls(FEED), []);
  mock.revokeAll();
  first.end();
  assert.equal(claimsOf((await feed.socket(1)).query.erp_token).ver, 2);
  assert.deepEqual(new Set(mock.calls(FEED).map((it) => it.method)), new Set(["HEAD"]));
  assert.deepEqual(feed.stops, []);
});

test("a connection that merely dropped is closed, and renews nothing", async (t) => {
  const { mock, feed, first } = await connected(t);
  mock.script(FEED, { status: 405 });
  first.end("error");
  assert.equal((await feed.socket(1)).address, first.address);
  assert.deepEqual([first.closed, mock.exchanges()], [true, 1]);
});

test("an expired identity token is the one that is renewed", async (t) => {
  let token = jwt({ sub: "amal" });
  const identityToken = (expired) => (token = expired ? jwt({ sub: "amal", newer: true }) : token);
  const { mock, feed, first } = await connected(t, { identityToken });
  mock.script(FEED, refusal(401, "identity_expired"));
  first.end();
  const { access_token, erp_token } = (await feed.socket(1)).query;
  assert.deepEqual([claimsOf(access_token).newer, erp_token], [true, first.query.erp_token]);
});

for (const status of [498, 401]) {
  test(`a revoked identity with status ${status} stops every stream and signs out once`, async (t) => {
    const { mock, tab, feed, first } = await connected(t);
    const other = watch(t, mock, tab);
    await other.socket(0);
    mock.script(FEED, refusal(status, "identity_revoked"));
    first.end();
    assert.deepEqual([await feed.stopped(), await other.stopped()], ["identity_revoked", "identity_revoked"]);
    assert.deepEqual([tab.signOuts, feed.sockets.length, other.sockets[0].closed], [["identity_revoked"], 1, true]);
  });
}

test("a stream does not start when nobody is signed in", async (t) => {
  const mock = await gateway(t);
  assert.equal(await watch(t, mock, mock.tab({ identity: null })).stopped(), "identity_missing");
});

test("a refusal that a new token does not cure stops the stream, and signs nobody out", async (t) => {
  const { mock, tab, feed, first } = await connected(t);
  const forbidden = refusal(403, "branch_forbidden", REFRESH);
  mock.script(FEED, forbidden, forbidden);
  first.end();
  assert.equal(await feed.stopped(), "branch_forbidden");
  assert.deepEqual([mock.exchanges(), feed.sockets.length, tab.signOuts], [2, 1, []]);
});

test("a stream that needs a step-up asks for it once and stops, while the others go on", async (t) => {
  const asked = [];
  const { mock, tab, feed, first } = await connected(t, { onStepUp: (it) => asked.push(it) });
  const other = await watch(t, mock, tab).socket(0);
  mock.script(FEED, refusal(401, "step_up_required", { "WWW-Authenticate": 'Bearer acr_values="mfa", max_age="60"' }));
  first.end();
  assert.equal(await feed.stopped(), "step_up_required");
  assert.deepEqual(asked, [{ acrValues: ["mfa"], maxAge: 60 }]);
  assert.deepEqual([[feed.stops[0].stepUp], tab.signOuts, mock.exchanges(), other.closed], [asked, [], 1, false]);
});

test("a rule that denies, or that wants another claim, stops the stream", async (t) => {
  for (const code of ["denied", "claim_forbidden"]) {
    const { mock, feed, first } = await connected(t);
    mock.script(FEED, refusal(403, code));
    first.end();
    assert.equal(await feed.stopped(), code);
  }
});

test("a rule that reads no query is named as such, and signs nobody out", async (t) => {
  for (const missing of [refusal(401, "identity_missing"), refusal(401, "token_missing", REFRESH)]) {
    const { mock, tab, feed, first } = await connected(t);
    mock.script(FEED, missing);
    first.end();
    assert.deepEqual([await feed.stopped(), tab.signOuts, mock.exchanges()], ["query_not_read", [], 1]);
  }
});

test("an outage is waited out, for as long as Retry-After asks", async (t) => {
  const { mock, tab, feed, first } = await connected(t);
  mock.revokeAll();
  mock.script(FEED, refusal(503, "unavailable", { "Retry-After": "1" }));
  mock.script(EXCHANGE, { status: 502 });
  first.end();
  assert.equal(claimsOf((await feed.socket(1)).query.erp_token).ver, 2);
  assert.ok(feed.waits[1] >= 1000);
  assert.deepEqual([feed.stops, tab.signOuts], [[], []]);
});

test("a probe that gets no answer does not hold the stream back", async (t) => {
  const { mock, feed, first } = await connected(t, { timeoutMs: 1000 });
  mock.hold(FEED);
  first.end();
  await feed.socket(1);
  assert.equal(feed.waits.length, 1);
});

test("a probe follows no redirect", async (t) => {
  const { mock, feed, first } = await connected(t);
  mock.script(FEED, { status: 307, headers: { Location: "/elsewhere" } });
  first.end();
  await feed.socket(1);
  assert.deepEqual(mock.calls("/elsewhere"), []);
});

test("waits are spread, double up to the limit, and start afresh after a steady connection", async (t) => {
  const { feed } = await connected(t, {}, { firstDelayMs: 8, maxDelayMs: 32 });
  const time = clock(t);
  const random = t.mock.method(Math, "random", () => 0);
  for (const index of [0, 1, 2, 3]) (await feed.socket(index)).end();
  const steady = await feed.socket(4);
  time.advance(10_000);
  random.mock.mockImplementation(() => 0.5);
  steady.end();
  await feed.socket(5);
  assert.deepEqual(feed.waits, [4, 8, 16, 16, 6]);
});

test("a stream stays in its branch when the tab switches", async (t) => {
  const { tab, feed, first } = await connected(t);
  await tab.switchBranch(JEDDAH.branchId);
  first.end();
  assert.equal((await feed.socket(1)).query.branchId, "b2");
});

test("a stream never goes on as another user", async (t) => {
  const { mock, tab, feed, first } = await connected(t);
  tab.identity = jwt({ sub: "badr" });
  first.end();
  assert.equal(await feed.stopped(), "identity_changed");
  assert.deepEqual([feed.sockets.length, mock.calls(FEED)], [1, []]);
});

test("forget() closes an open stream", async (t) => {
  const { tab, feed, first } = await connected(t);
  await tab.forget();
  assert.deepEqual([await feed.stopped(), first.closed], ["identity_missing", true]);
});

test("close() ends a stream that is open, waiting or getting its tokens, and calls nothing", async (t) => {
  const { mock, tab, feed: open, first } = await connected(t);
  open.close();

  const waiting = watch(t, mock, tab, { onWait: () => waiting.close() });
  (await waiting.socket(0)).end();

  const held = mock.hold(EXCHANGE);
  const starting = watch(t, mock, mock.tab({ preferredBranchId: "b1" }));
  await held.arrived;
  starting.close();
  held.release();

  await pause(200);
  const feeds = [open, waiting, starting];
  assert.deepEqual([first.closed, feeds.map((it) => it.sockets.length)], [true, [1, 1, 0]]);
  assert.deepEqual([feeds.flatMap((it) => it.stops), open.waits, mock.calls(FEED)], [[], [], []]);
});

test("a transport without events reports its end itself, and an old one's report is ignored", async (t) => {
  const mock = await gateway(t);
  const ends = [];
  const feed = watch(t, mock, mock.tab(), { connect: (_, ended) => (ends.push(ended), { close() {} }) });
  (await until("the first connection", () => ends[0]))();
  await until("the second connection", () => ends[1]);
  ends[0]();
  await pause(50);
  assert.equal(feed.waits.length, 1);
});

test("an error from connect stops the stream, and its text, which may hold the address, is dropped", async (t) => {
  const mock = await gateway(t);
  const feed = watch(t, mock, mock.tab(), { connect: (address) => assert.fail(address) });
  assert.equal(await feed.stopped(), "connect_failed");
  assert.doesNotMatch(inspect(feed.stops), /e30\./);
});
