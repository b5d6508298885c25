import { AuthzError } from "./errors.js";
import type { Identities, Identity } from "./identity.js";
import type { Answer, Call, Issuer, Send } from "./issuer.js";
import { signOutReason } from "./protocol.js";

/** Calls to the issuer on behalf of one user, and of nobody who signs in later. */
export function callsAs(user: string, identities: Identities, issuer: Issuer): Send {
  async function send(call: Call, identity: Identity, first: boolean): Promise<Answer> {
    try {
      return await issuer.send(call, identity.token);
    } catch (error) {
      if (!(error instanceof AuthzError)) throw error;
      const reason = signOutReason(error.status, error.code);
      if (reason) identities.refused(identity, reason);
      if (error.stepUp) identities.tooWeak(error.stepUp);
      const newer = first && error.code === "identity_expired" && (await identities.replace(identity));
      if (!newer) throw error;
      return send(call, newer, false);
    }
  }

  return async (call) => {
    const identity = await identities.current();
    if (identity.user !== user) throw new AuthzError("identity_changed");
    return send(call, identity, true);
  };
}
