import { MODULES } from "./client/index.js";
import { byId, element } from "./dom.js";

export const moduleName = (id) => Object.keys(MODULES).find((name) => MODULES[name] === id) ?? `Module ${id}`;

/** Offers the user's tenants. A tab that is in none yet enters the first. */
export async function showTenants(client) {
  const tenants = await client.tenants();
  const current = (await client.tenant()) ?? (await client.switchTenant(tenants[0]?.id));
  const option = ({ id, subdomain }) => element("option", { value: id, selected: id === current.id }, subdomain ?? id);
  byId("tenant").replaceChildren(...tenants.map(option));
  sessionStorage.setItem("tenant", current.id);
}

/** Shows what the user's ERP token holds. */
export async function showGrants(client) {
  const [branches, current, modules] = await Promise.all([client.branches(), client.branch(), client.modules()]);
  const companies = new Map();
  for (const { companyId, companyName, branchId, branchName } of branches) {
    if (!companies.has(companyId)) {
      companies.set(companyId, element("fieldset", {}, element("legend", {}, element("bdi", {}, companyName))));
    }
    const checked = branchId === current?.branchId;
    const radio = element("input", { type: "radio", name: "branch", value: branchId, checked });
    // <bdi> keeps a right-to-left name from reordering its neighbours.
    companies.get(companyId).append(element("label", {}, radio, element("bdi", {}, branchName)));
  }
  byId("branches").replaceChildren(...companies.values());
  byId("modules").replaceChildren(...modules.map((id) => element("li", {}, moduleName(id))));
}
