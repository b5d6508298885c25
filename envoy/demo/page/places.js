import { decodeClaims } from "./client/index.js";
import { byId, element } from "./dom.js";

/** Gets a context token for each of the user's branches, and lists the permissions that each carries. */
export async function showPlaces(client, logins) {
  const [branches, tenant, token] = await Promise.all([client.branches(), client.tenant(), logins.token()]);
  const headers = { Authorization: `Bearer ${token}`, ...tenantHeader(tenant) };
  const places = await Promise.all(branches.map(async (it) => ({ ...it, held: await permissions(it, headers) })));
  const everywhere = (name) => places.every(({ held }) => held.includes(name));
  const rows = places.flatMap(({ companyName, branchName, held }) => [
    element("dt", {}, element("bdi", {}, companyName), ", ", element("bdi", {}, branchName)),
    element("dd", {}, ...held.map((name) => element(everywhere(name) ? "code" : "mark", {}, name))),
  ]);
  byId("places").replaceChildren(...rows);
}

/** The client names the tenant in its own calls to the issuer. The page's calls need it too. */
export function tenantHeader(tenant) {
  return tenant ? { "X-Tenant": encodeURIComponent(tenant.id) } : {};
}

export function clearPlaces() {
  byId("places").replaceChildren();
}

async function permissions({ companyId, branchId }, headers) {
  const response = await fetch("/auth/context", {
    method: "POST",
    headers: { ...headers, "Content-Type": "application/json" },
    body: JSON.stringify({ companyId, branchId }),
  });
  const { accessContextToken, detail } = await response.json();
  if (!response.ok) throw new Error(detail);
  const { modules } = decodeClaims(accessContextToken);
  return modules.flatMap((module) => module.permissions.map((action) => `${module.code}:${action}`));
}
