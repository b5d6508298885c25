import { AuthzError } from "./errors.js";
import { asId, idHeader, spelling, type Id } from "./ids.js";
import type { Send } from "./issuer.js";
import { asObject, asText } from "./json.js";

export interface Tenant {
  id: string;
  subdomain: string | null;
}

/** A tenant that a tab can enter. */
export interface Membership {
  tenant: Tenant;
  /** A tab that names no tenant is in this one too. */
  isOnly: boolean;
}

export async function listTenants(send: Send): Promise<Tenant[]> {
  const { body } = await send({ method: "GET", path: "/auth/tenants" });
  if (!Array.isArray(body.tenants)) throw new AuthzError("bad_response");
  return body.tenants.map(asObject).map((it) => ({ id: asId(it.id), subdomain: asText(it.subdomain) || null }));
}

/** An id goes before a subdomain, as in the issuer. Where there is no list, the exchange judges the id. */
export async function findMembership(list: () => Promise<Tenant[]>, name: Id): Promise<Membership | undefined> {
  const id = spelling(name);
  try {
    const all = await list();
    const tenant = all.find((it) => it.id === id) ?? all.find((it) => it.subdomain?.toLowerCase() === id.toLowerCase());
    return tenant && { tenant, isOnly: all.length === 1 };
  } catch (error) {
    if (!(error instanceof AuthzError && error.code === "not_found")) throw error;
    return { tenant: { id, subdomain: null }, isOnly: false };
  }
}

export function callsIn(tenant: Tenant | undefined, send: Send): Send {
  return tenant ? (call) => send({ ...call, headers: { ...call.headers, "X-Tenant": idHeader(tenant.id) } }) : send;
}
