import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import ts from "typescript";
import { serve } from "../test/support/server.js";
import { GATEWAY, openApp, served } from "./support/payments.js";

const read = (path) => readFileSync(new URL(path, import.meta.url), "utf8");
const [recipe] = /^\/\/ api\.ts\n[^]+?(?=^```)/m.exec(read("../../docs/client.md"));
const sources = {
  axios: read("../node_modules/axios/dist/esm/axios.js"),
  recipe: ts.transpile(recipe.replace("https://api.example.com", GATEWAY), { target: "es2022", module: "es2022" }),
};

/** Runs the manual's recipe in a page. `send` gives what one request resolved or rejected with. */
async function openRecipe(t) {
  const app = await openApp(t, "clerk");
  await app.page.evaluate(async ({ axios, recipe }) => {
    const urlOf = (code) => URL.createObjectURL(new Blob([code], { type: "text/javascript" }));
    const imports = { axios: urlOf(axios), "./authz": urlOf("export const { client } = window.app;") };
    window.api = (await import(urlOf(recipe.replace(/from "(.+)"/g, (_, name) => `from "${imports[name]}"`)))).api;
  }, sources);
  const inPage = (config) =>
    window.api(config).then(
      ({ status, data }) => ({ status, data }),
      ({ code, response, cause }) => ({ rejected: code, status: response?.status, cause: cause?.name }),
    );
  return { ...app, send: (config) => app.page.evaluate(inPage, config) };
}

/** Another origin, which would take any header. */
function elsewhere(t) {
  const allowed = ["Origin", "Headers", "Methods"].map((name) => [`Access-Control-Allow-${name}`, "*"]);
  return serve(t, () => ({ headers: Object.fromEntries(allowed) }));
}

test("axios sends the tokens and the body, and rejects a service's error", async (t) => {
  const { send } = await openRecipe(t);
  const { status, data } = await send({ method: "post", url: "/api/sales", data: { total: 7 } });
  assert.deepEqual([status, data.user, data.body], [200, "a0000000-0000-4000-8000-000000000002", '{"total":7}']);
  assert.deepEqual(await send({ url: "/api/sales?status=204" }), { status: 204, data: "" });
  const conflict = await send({ url: "/api/sales?status=409" });
  assert.deepEqual([conflict.rejected, conflict.status], ["ERR_BAD_REQUEST", 409]);
});

test("axios rejects every redirect, and follows none", async (t) => {
  const [{ send }, other] = [await openRecipe(t), await elsewhere(t)];
  for (const location of [other.url, "/api/moved"]) {
    for (const status of [301, 302, 303, 307, 308]) {
      for (const more of [{}, { method: "post", data: {} }, { fetchOptions: { redirect: "follow" } }]) {
        const { rejected } = await send({ url: "/api/sales", params: { status, location }, ...more });
        assert.deepEqual([rejected, other.requests], ["ERR_REDIRECT", []]);
        assert.equal(served.splice(0).length, 1);
      }
    }
  }
});

test("axios sends no token to another origin, or through XMLHttpRequest", async (t) => {
  const [{ send }, other] = [await openRecipe(t), await elsewhere(t)];
  assert.equal((await send({ url: other.url })).status, 200);
  const { headers } = other.requests.find(({ method }) => method === "GET");
  assert.deepEqual([headers.authorization, headers["x-erp-token"]], [undefined, undefined]);
  assert.equal((await send({ url: "/api/sales", adapter: "xhr" })).status, 401);
});

test("axios rejects with the client's code when there is no token", async (t) => {
  const { page, send } = await openRecipe(t);
  await page.evaluate(() => window.app.local.logout());
  const outcome = await send({ url: "/api/sales" });
  assert.deepEqual([outcome.rejected, outcome.cause], ["identity_missing", "AuthzError"]);
});
