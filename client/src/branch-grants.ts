import { AuthzError } from "./errors.js";
import type { Branch, Grants } from "./grants.js";
import type { Identities, Identity } from "./identity.js";
import type { Send } from "./issuer.js";
import { decodeClaims } from "./jwt.js";
import { borrowedLease, leaseFrom, type Lease } from "./lease.js";
import { memoryStore } from "./store.js";
import { TokenSlot } from "./token-slot.js";

export interface BranchLogin {
  user: string;
  identities: Identities;
  send: Send;
  branches: () => Promise<Branch[]>;
}

/** Leaves out `iss`, in which a login's account token and its branch token differ. */
export function branchUserOf(token: string): string | undefined {
  const { sub, tenant } = decodeClaims(token);
  return sub ? JSON.stringify([sub, tenant]) : undefined;
}

/**
 * A login with `select_branch`: one token for each branch, alone in `Authorization`. Each tab chooses its own with the
 * account token, because the one that a refresh brings is for the branch that any tab chose last.
 */
export function branchGrants(login: BranchLogin): Grants {
  const slots = new Map<string, TokenSlot>();
  let signIn: string | undefined;
  return {
    branches: login.branches,
    slot(branch) {
      if (!branch) return undefined;
      // A branch token speaks for the sign-in that chose it, so a step-up needs new ones.
      if (signIn !== login.identities.signIn) slots.clear();
      signIn = login.identities.signIn;
      const key = branch.branchId;
      const slot =
        slots.get(key) ??
        new TokenSlot({ store: memoryStore(), key, user: login.user }, (previous, cause) =>
          obtain(login, key, cause && previous),
        );
      slots.set(key, slot);
      return slot;
    },
    headers: (token) => ({ Authorization: `Bearer ${token}` }),
  };
}

async function obtain(login: BranchLogin, branchId: string, refused: Lease | undefined): Promise<Lease> {
  let identity = await identityOf(login);
  // A refusal means that the grants may have changed, and only a refresh lists today's branches.
  if (refused && (isAccount(identity) || identity.token === refused.token)) {
    await login.identities.replace(identity);
    identity = await identityOf(login);
  }
  if (isAccount(identity)) {
    return leaseFrom(await login.send({ path: "/api/auth/select-branch", body: { branchId } }), "accessToken");
  }
  // A user of one branch has no account token: the login's own token is that branch's.
  if (decodeClaims(identity.token).branchId !== branchId) throw new AuthzError("branch_forbidden");
  return borrowedLease(identity.token);
}

async function identityOf({ identities, user }: BranchLogin): Promise<Identity> {
  const identity = await identities.current();
  if (identity.user !== user) throw new AuthzError("identity_changed");
  return identity;
}

function isAccount({ token }: Identity): boolean {
  return decodeClaims(token).typ === "Account";
}
