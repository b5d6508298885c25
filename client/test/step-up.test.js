import assert from "node:assert/strict";
import { test } from "node:test";
import { stepUpOf } from "../dist/step-up.js";
import { claimsOf, EXCHANGE, gateway, jwt, REFRESH, refusal, RIYADH } from "./support/gateway.js";

const SALES = "/api/sales";
const ERROR = 'Bearer error="insufficient_user_authentication", error_description="Sign in again."';
const CHALLENGE = { "WWW-Authenticate": `${ERROR}, acr_values="mfa gold", max_age="300"` };
const STEP_UP = refusal(401, "step_up_required", CHALLENGE);
const ASKED = { acrValues: ["mfa", "gold"], maxAge: 300 };

async function start(t, options) {
  const [mock, asked] = [await gateway(t), []];
  return { mock, asked, tab: mock.tab({ onStepUp: (it) => asked.push(it), ...options }) };
}

function read(challenge) {
  const headers = new Headers({ "X-Authz-Refusal": "step_up_required" });
  if (challenge) headers.set("WWW-Authenticate", challenge);
  return stepUpOf({ status: 401, headers });
}

test("a challenge gives what it has, and nothing from its description", () => {
  for (const [challenge, acrValues, maxAge] of [
    [`${ERROR}, acr_values="urn:example:loa:2"`, ["urn:example:loa:2"], undefined],
    [`${ERROR}, max_age="0"`, [], 0],
    [ERROR, [], undefined],
    [undefined, [], undefined],
    ["Bearer MAX_AGE = 5,acr_values=mfa", ["mfa"], 5],
    ['Bearer acr_values="", max_age=""', [], undefined],
    ['Bearer max_age="-1"', [], undefined],
    ['Bearer error_description="a \\", max_age=\\"5\\", acr_values=x"', [], undefined],
  ]) {
    assert.deepEqual(read(challenge), { acrValues, maxAge }, challenge);
  }
});

test("any values survive their quoting", () => {
  const pieces = ['"', "\\", ",", "=", "a", "max_age=1", "acr_values="];
  const quote = (text) => `"${text.replace(/["\\]/g, "\\$&")}"`;
  for (const value of pieces.flatMap((a) => pieces.flatMap((b) => pieces.map((c) => a + b + c)))) {
    const challenge = `Bearer max_age="7", acr_values=${quote(`${value} b`)}, error_description=${quote(value)}`;
    assert.deepEqual(read(challenge), { acrValues: [value, "b"], maxAge: 7 }, challenge);
  }
});

test("a step-up is reported with no sign-out, renewal or retry, and the repeat has the new token", async (t) => {
  const { mock, tab, asked } = await start(t);
  mock.script(SALES, STEP_UP, refusal(401, "step_up_required", { ...CHALLENGE, ...REFRESH }));
  const response = await tab.call();
  assert.deepEqual([asked, response.status, (await response.json()).code], [[ASKED], 401, "step_up_required"]);
  // The user closed the prompt, and tries again.
  await tab.call();
  assert.deepEqual([asked.length, mock.calls().length, mock.exchanges(), tab.signOuts], [2, 2, 1, []]);

  tab.identity = jwt({ sub: "amal", acr: "mfa" });
  assert.equal((await tab.call()).status, 200);
  assert.deepEqual([claimsOf(mock.served[0].headers.authorization).acr, asked.length], ["mfa", 2]);
});

test("a step-up that meets a retry is reported", async (t) => {
  const { mock, tab, asked } = await start(t);
  mock.script(SALES, refusal(401, "token_revoked", REFRESH), STEP_UP);
  assert.deepEqual([(await tab.call()).status, asked, mock.calls().length], [401, [ASKED], 2]);
});

test("a step-up at the exchange is reported, and the call rejects with it", async (t) => {
  const { mock, tab, asked } = await start(t);
  mock.script(EXCHANGE, STEP_UP);
  await assert.rejects(tab.call(), { code: "step_up_required", stepUp: ASKED });
  assert.deepEqual([asked, tab.signOuts, (await tab.call()).status], [[ASKED], [], 200]);
});

test("a service's own challenge is only a response", async (t) => {
  const { mock, tab, asked } = await start(t);
  mock.script(SALES, { ...STEP_UP, headers: CHALLENGE });
  assert.deepEqual([(await tab.call()).status, asked], [401, []]);
});

test("a new sign-in replaces the branch token at once, and a refresh does not", async (t) => {
  const account = (claims) => jwt({ sub: "amal", typ: "Account", ...claims });
  const branches = async () => [RIYADH];
  const { mock, tab } = await start(t, { token: "branch", branches, identity: account({ sid: "first" }) });
  const select = ({ sid }) => ({ body: { accessToken: jwt({ sid, iat: 0, exp: 3600 }) } });
  mock.script("/api/auth/select-branch", select({ sid: "first" }), select({ sid: "second" }));
  for (const claims of [{ sid: "first" }, { sid: "first", jti: "refreshed" }, { sid: "second" }]) {
    tab.identity = account(claims);
    await tab.call();
    assert.equal(claimsOf(mock.served.at(-1).headers.authorization).sid, claims.sid);
  }
});
