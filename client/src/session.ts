import type { Credentials } from "./attempt.js";
import type { Branch } from "./grants.js";
import type { Identity } from "./identity.js";
import type { Tenancy, Workspace } from "./tenancy.js";
import type { Tenant } from "./tenants.js";

/** What a tab holds for one user. */
export interface Session {
  user: string;
  tenants: () => Promise<Tenant[]>;
  tenancy: Tenancy;
  /** Drops the user's stored tokens, in every tenant. */
  forget: () => Promise<void>;
  /** Fires with an `AuthzError` when the user signs out or another signs in. */
  end: AbortController;
}

export type SignedIn = Session & { identity: Identity };

export async function credentialsIn(
  identity: Identity,
  { grants }: Workspace,
  branch: Branch | undefined,
): Promise<Credentials> {
  return { identity, grants, branch, token: await grants.slot(branch)?.current() };
}
