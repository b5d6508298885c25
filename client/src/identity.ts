import { AuthzError } from "./errors.js";
import { decodeClaims, isToken } from "./jwt.js";
import type { SignOutReason } from "./protocol.js";
import type { StepUp } from "./step-up.js";

/**
 * Gives a valid identity token, or nothing when nobody is signed in. It is called for every
 * request. `expired` is a token that the server has just refused as expired: give a newer one.
 */
export type IdentitySource = (expired?: string) => Promise<string | null | undefined> | string | null | undefined;

export interface IdentityOptions {
  identityToken: IdentitySource;
  /** Called once when the identity is gone for good, and never for an outage. */
  onSignOut?: (reason: SignOutReason) => void;
  /** Called for each request that needs a stronger or newer sign-in. The user stays signed in. */
  onStepUp?: (stepUp: StepUp) => void;
  /** Names the user and tenant of an identity token. Tabs share a token only under one name. */
  userOf?: (identityToken: string) => string | undefined;
}

export interface Identity {
  token: string;
  /** The token itself when it names nobody: then it is all that tells users apart. */
  user: string;
}

function defaultUserOf(token: string): string | undefined {
  const { iss, sub, erp_id, subdomain_id, tenant, tenant_id } = decodeClaims(token);
  return (sub ?? erp_id) ? JSON.stringify([iss, sub, erp_id, subdomain_id, tenant, tenant_id]) : undefined;
}

/** Reads the application's identity source, and notices when the identity dies. */
export class Identities {
  readonly #options: IdentityOptions;
  readonly #forget: (reason: SignOutReason) => Promise<void>;
  #latest: string | undefined;
  #signedOut: { token: string | undefined } | undefined;

  constructor(options: IdentityOptions, forget: (reason: SignOutReason) => Promise<void>) {
    this.#options = options;
    this.#forget = forget;
  }

  /** Tells one sign-in from the next, by the token that the source gave last. A refresh does not change it. */
  get signIn(): string {
    const { sid, auth_time } = decodeClaims(this.#latest ?? "");
    return JSON.stringify([sid, auth_time]);
  }

  async current(): Promise<Identity> {
    const identity = await this.#ask();
    if (!identity) throw new AuthzError("identity_missing");
    return identity;
  }

  /** A newer token of the same user, if the source has one. */
  async replace(expired: Identity): Promise<Identity | undefined> {
    const next = await this.#ask(expired.token);
    return next?.user === expired.user && next.token !== expired.token ? next : undefined;
  }

  /** A slow refusal of an earlier token must not end the login that has replaced it. */
  refused(identity: Identity, reason: SignOutReason): void {
    if (identity.token === this.#latest) this.#signOut(reason);
  }

  tooWeak(stepUp: StepUp): void {
    // On its own, so that an error in it is reported and the caller still gets the refusal.
    queueMicrotask(() => this.#options.onStepUp?.(stepUp));
  }

  async #ask(expired?: string): Promise<Identity | undefined> {
    const token = await this.#options.identityToken(expired);
    if (!token) {
      this.#signOut("identity_missing");
      return undefined;
    }
    if (!isToken(token)) throw new TypeError("identityToken gave something that is not a token");
    this.#latest = token;
    if (this.#signedOut?.token !== token) this.#signedOut = undefined;
    return { token, user: (this.#options.userOf ?? defaultUserOf)(token) ?? token };
  }

  #signOut(reason: SignOutReason): void {
    // Not awaited: an exchange that holds the lock may be what brought us here.
    this.#forget(reason).catch(() => undefined);
    if (this.#signedOut) return;
    this.#signedOut = { token: this.#latest };
    this.#options.onSignOut?.(reason);
  }
}
