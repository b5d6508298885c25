import type { ErpPlaces } from "./erp-places.js";
import type { Branch, Grants } from "./grants.js";
import { asId, idHeader } from "./ids.js";
import type { Send } from "./issuer.js";
import { asObject, asText } from "./json.js";
import { decodeClaims, listClaim } from "./jwt.js";
import { leaseFrom } from "./lease.js";
import type { Membership } from "./tenants.js";
import { TokenSlot } from "./token-slot.js";

/** One token for all of a user's branches in a tenant; each request names its own. */
export function erpGrants(send: Send, places: ErpPlaces, membership: Membership | undefined): Grants {
  const place = places.of(membership);
  const slot = new TokenSlot(place, async () => {
    const lease = leaseFrom(await send({ path: "/api/erp/access-token" }), "erpToken");
    await places.list(place);
    return lease;
  });
  return {
    branches: async () => listClaim(decodeClaims(await slot.current()).branches).map(toBranch),
    slot: () => slot,
    headers: (token, branch) => ({
      "X-ERP-Token": token,
      ...(branch && { "X-Company-Id": idHeader(branch.companyId), "X-Branch-Id": idHeader(branch.branchId) }),
    }),
  };
}

function toBranch(claim: unknown): Branch {
  const { cid, cn, bid, bn, def } = asObject(claim);
  return {
    companyId: asId(cid),
    companyName: asText(cn),
    branchId: asId(bid),
    branchName: asText(bn),
    isDefault: def === true,
  };
}
