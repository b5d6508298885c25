import { createClient, memoryStore } from "../../dist/index.js";
import { serve } from "./server.js";

export const REFRESH = { "X-Token-Refresh-Required": "true" };
export const EXCHANGE = "/api/erp/access-token";
export const MINUTE = 60_000;
export const HOUR = 60 * MINUTE;

export const JEDDAH = {
  companyId: "c1",
  companyName: "شركة النور",
  branchId: "b1",
  branchName: "جدة ???>>>~~~",
  isDefault: false,
};
export const RIYADH = { companyId: "c2", companyName: "Acme", branchId: "b2", branchName: "الرياض", isDefault: true };

export const toClaim = (b) => ({
  cid: b.companyId,
  cn: b.companyName,
  bid: b.branchId,
  bn: b.branchName,
  def: b.isDefault,
});
export const jwt = (claims) => `e30.${Buffer.from(JSON.stringify(claims)).toString("base64url")}.c2ln`;
export const claimsOf = (token) => JSON.parse(Buffer.from(token.split(".")[1], "base64url"));

export function refusal(status, code, headers = {}) {
  return { status, headers: { "X-Authz-Refusal": code, ...headers }, body: { status, code } };
}

/** Moves the clock that the client reads, without any waiting. */
export function clock(t) {
  let now = Date.now();
  t.mock.method(Date, "now", () => now);
  return { advance: (ms) => (now += ms) };
}

/** A mock of the issuer, the filter and one service behind them. */
export async function gateway(t) {
  const scripts = new Map();
  const versions = new Map();
  const revoked = new Set();
  const issued = [];
  const logins = { current: undefined, count: 0 };

  const issue = (claims) => issued[issued.push(jwt({ ...claims, serial: issued.length })) - 1];
  const serverNow = () => Date.now() + mock.skew;
  const expiresAt = () => new Date(serverNow() + HOUR).toISOString();
  const userOf = ({ headers }) => claimsOf(headers.authorization).sub;

  /** Picks the tenant as `tenant_by: directory` does, once a test has set `tenants`. */
  const inTenant = (route) => (request) => {
    const ids = mock.tenants?.map(({ id }) => id);
    if (!ids) return route(request);
    const named = request.headers["x-tenant"];
    if (!named && ids.length > 1) return refusal(400, "tenant_required");
    const tenant = named ? decodeURIComponent(named) : ids[0];
    return ids.includes(tenant) ? route(request, tenant) : refusal(403, "tenant_forbidden");
  };

  function context(bid, tenant) {
    const iat = Math.floor(serverNow() / 1000);
    return { body: { accessContextToken: issue({ bid, tenant, iat, exp: iat + 3600 }), expiresAt: expiresAt() } };
  }

  function login() {
    logins.current = `refresh-${++logins.count}`;
    return { body: { accessToken: issue({ sub: "amal" }), refreshToken: logins.current, expiresAt: expiresAt() } };
  }

  const routes = {
    "/auth/tenants": () => ({ body: { tenants: mock.tenants } }),
    [EXCHANGE]: inTenant((request, tenant) => {
      const sub = userOf(request);
      const holder = `${sub} ${tenant}`;
      versions.set(holder, (versions.get(holder) ?? 0) + 1);
      const erpToken = issue({
        sub,
        tenant,
        ver: versions.get(holder),
        branches: mock.branches.map(toClaim),
        modules: [1, 5],
        ...mock.claims,
      });
      return { headers: mock.timing(), body: { erpToken, expiresAt: expiresAt() } };
    }),
    "/auth/context/branches": inTenant(({ query }) => {
      const index = Number(query.get("cursor")?.slice(2) ?? 0);
      const nextCursor = index + 1 < mock.branches.length ? `+&${index + 1}` : null;
      return { body: { branches: mock.branches.slice(index, index + 1), nextCursor } };
    }),
    "/auth/context": inTenant(({ body }, tenant) => context(JSON.parse(body).branchId, tenant)),
    "/auth/context/refresh": inTenant(({ headers: { "x-access-context": token } }, tenant) => {
      return revoked.has(token) ? refusal(401, "token_revoked", REFRESH) : context(claimsOf(token).bid, tenant);
    }),
    "/api/auth/login": login,
    "/api/auth/refresh"({ body }) {
      if (JSON.parse(body).refreshToken === logins.current) return login();
      logins.current = undefined;
      return refusal(401, "refresh_invalid");
    },
    "/api/auth/logout": () => ({ status: 204, body: "" }),
  };

  function service(request) {
    const { headers, query } = request;
    const token = headers["x-erp-token"] ?? headers["x-access-context"] ?? query.get("erp_token");
    if (revoked.has(token)) return refusal(401, "token_revoked", REFRESH);
    mock.served.push(request);
    const { sub, tenant, ver } = token ? claimsOf(token) : {};
    return { headers: ver < versions.get(`${sub} ${tenant}`) ? REFRESH : {} };
  }

  const { url, requests } = await serve(t, (request) => {
    const usual = () => (routes[request.path] ?? service)(request);
    const scripted = scripts.get(request.path)?.shift() ?? usual;
    return typeof scripted === "function" ? scripted(usual) : scripted;
  });

  const mock = {
    url,
    api: `${url}/api/sales`,
    served: [],
    branches: [JEDDAH, RIYADH],
    claims: {},
    skew: 0,
    timing: () => ({ "X-Token-Expires-In": "3600" }),
    calls: (path = "/api/sales") => requests.filter((request) => request.path === path),
    exchanges: () => mock.calls(EXCHANGE).length,
    revokeAll: () => issued.forEach((token) => revoked.add(token)),
    /** Queues answers that replace the usual ones. */
    script: (path, ...answers) => scripts.set(path, [...(scripts.get(path) ?? []), ...answers]),
    /** Keeps the next request to `path` unanswered until `release`. */
    hold(path) {
      let release;
      const released = new Promise((resolve) => (release = resolve));
      const arrived = new Promise((resolve) => {
        mock.script(path, async (usual) => {
          resolve();
          return (await released) ?? usual();
        });
      });
      return { arrived, release };
    },
    /** A page of the application. Tabs of one browser are given one `store`. */
    tab({ identity = jwt({ sub: "amal" }), ...options } = {}) {
      const tab = { identity, signOuts: [], call: (init) => tab.fetch(mock.api, init) };
      const defaults = {
        baseUrl: url,
        store: memoryStore(),
        identityToken: () => tab.identity,
        onSignOut: (reason) => tab.signOuts.push(reason),
      };
      return Object.assign(tab, createClient({ ...defaults, ...options }));
    },
  };
  return mock;
}

export const times = (count, task) => Promise.all(Array.from({ length: count }, (_, index) => task(index)));
