import { Backoff } from "./backoff.js";
import { AuthzError } from "./errors.js";
import type { Branch, Grants } from "./grants.js";
import type { Send } from "./issuer.js";
import { asText } from "./json.js";
import { isLive, leaseFrom, type Lease } from "./lease.js";
import { memoryStore } from "./store.js";
import { TokenSlot } from "./token-slot.js";

const HEADER = "X-Access-Context";

/** One token for each branch. They do not supersede each other, so each tab keeps its own. */
export function contextGrants(send: Send, user: string): Grants {
  const slots = new Map<string, TokenSlot>();
  const store = memoryStore();
  const backoff = new Backoff();
  return {
    branches: () => backoff.run(() => listBranches(send)),
    slot(branch) {
      if (!branch) return undefined;
      const key = branch.branchId;
      const slot = slots.get(key) ?? new TokenSlot({ store, key, user }, (previous) => obtain(send, branch, previous));
      slots.set(key, slot);
      return slot;
    },
    headers: (token) => ({ [HEADER]: token }),
  };
}

async function obtain(send: Send, { companyId, branchId }: Branch, previous?: Lease): Promise<Lease> {
  const body = { companyId, branchId };
  if (previous && isLive(previous)) {
    try {
      const answer = await send({ path: "/auth/context/refresh", headers: { [HEADER]: previous.token }, body });
      return leaseFrom(answer, "accessContextToken");
    } catch (error) {
      if (!(error instanceof AuthzError && error.code.startsWith("token_"))) throw error;
    }
  }
  return leaseFrom(await send({ path: "/auth/context", body }), "accessContextToken");
}

async function listBranches(send: Send): Promise<Branch[]> {
  const branches: Branch[] = [];
  const cursors = new Set<string>();
  let cursor = "";
  do {
    cursors.add(cursor);
    const query = new URLSearchParams({ limit: "100", ...(cursor && { cursor }) });
    const { body } = await send({ method: "GET", path: `/auth/context/branches?${query.toString()}` });
    cursor = asText(body.nextCursor);
    if (!Array.isArray(body.branches) || (cursor && cursors.has(cursor))) throw new AuthzError("bad_response");
    branches.push(...(body.branches as Branch[]));
  } while (cursor);
  return branches;
}
