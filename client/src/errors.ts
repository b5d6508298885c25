import type { StepUp } from "./step-up.js";

const ADVICE = new Map([["tenant_required", ": call switchTenant() with one of tenants() first"]]);

/** A token could not be had. It never holds a token, so it is safe to log. */
export class AuthzError extends Error {
  override readonly name = "AuthzError";

  constructor(
    /** The issuer's refusal code, or one of the client's own, such as `bad_response`. */
    readonly code: string,
    /** Absent when no HTTP refusal is behind the error. */
    readonly status?: number,
    readonly retryAfterSeconds?: number,
    /** Comes with `step_up_required`. */
    readonly stepUp?: StepUp,
  ) {
    super((status === undefined ? code : `${code} (HTTP ${String(status)})`) + (ADVICE.get(code) ?? ""));
  }
}
