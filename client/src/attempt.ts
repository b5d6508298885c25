import type { Branch, Grants } from "./grants.js";
import type { Identities, Identity } from "./identity.js";
import { asksForRefresh, refusalCode, signOutReason, type Reply } from "./protocol.js";
import { stepUpOf } from "./step-up.js";

/** One sending of a request, for transports other than `client.fetch`. */
export interface Attempt {
  readonly headers: Record<string, string>;
  /** Call it with the response. It gives a second attempt only when that is safe and can help. */
  review(reply: Reply): Promise<Attempt | undefined>;
}

/** A retry keeps the user, the tenant and the branch, whatever the tab has switched to meanwhile. */
export interface Credentials {
  identity: Identity;
  grants: Grants;
  branch: Branch | undefined;
  token: string | undefined;
}

export function createAttempt(identities: Identities, sent: Credentials, mayRetry = true): Attempt {
  const { identity, grants, branch, token } = sent;
  const retryWith = (change: Partial<Credentials>) => createAttempt(identities, { ...sent, ...change }, false);

  async function review(reply: Reply): Promise<Attempt | undefined> {
    const code = refusalCode(reply);
    const dead = signOutReason(reply.status, code);
    if (dead) {
      identities.refused(identity, dead);
      return undefined;
    }
    const stepUp = stepUpOf(reply);
    if (stepUp) {
      identities.tooWeak(stepUp);
      return undefined;
    }
    if (code === "identity_expired") {
      const newer = mayRetry ? await identities.replace(identity) : undefined;
      return newer && retryWith({ identity: newer });
    }

    const slot = grants.slot(branch);
    if (!slot || token === undefined || !asksForRefresh(reply)) return undefined;
    if (code === undefined) {
      // The service has answered: its response neither waits for the renewal nor fails with it.
      slot.renew(token, "superseded").catch(() => undefined);
      return undefined;
    }
    if (!mayRetry) return undefined;
    // A 403 stands if the issuer is down. A 401 would pass for a sign-out, so the outage is thrown.
    const renewed =
      reply.status === 401
        ? await slot.renew(token, "rejected")
        : await slot.renew(token, "forbidden").catch(() => token);
    return renewed === token ? undefined : retryWith({ token: renewed });
  }

  return {
    headers: { Authorization: `Bearer ${identity.token}`, ...(token !== undefined && grants.headers(token, branch)) },
    review,
  };
}
