import { byId, element } from "./dom.js";
import { moduleName } from "./grants.js";
import { tenantHeader } from "./places.js";

/** Calls with the login's token alone. There is nothing to exchange or to retry, so plain `fetch` will do. */
export async function callWithOneToken(client, logins, method, path) {
  const [tenant, token] = await Promise.all([client.tenant(), logins.token()]);
  return fetch(path, { method, headers: { Authorization: `Bearer ${token}`, ...tenantHeader(tenant) } });
}

export async function showMenu(client, logins) {
  const response = await callWithOneToken(client, logins, "GET", "/auth/grants");
  const { modules, branches, permissions, detail } = await response.json();
  if (!response.ok) throw new Error(detail);
  const menu = {
    Modules: modules.map(moduleName),
    Branches: branches.map(({ branchName }) => branchName),
    Permissions: permissions,
  };
  const rows = Object.entries(menu).flatMap(([title, names]) => [
    element("dt", {}, title),
    element("dd", {}, ...names.map((name) => element("bdi", {}, name))),
  ]);
  byId("menu").replaceChildren(...rows);
}

export function clearMenu() {
  byId("menu").replaceChildren();
}
