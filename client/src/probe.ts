import type { Attempt } from "./attempt.js";
import { AuthzError } from "./errors.js";
import { refusalCode, retryAfterSeconds } from "./protocol.js";
import { stepUpOf } from "./step-up.js";

/**
 * A page cannot read why a WebSocket or an EventSource was refused. So this sends HEAD to the same address, and has
 * the answer reviewed like any other, which renews the right token. It rejects with a refusal that still stands.
 */
export async function probe(attempt: Attempt, address: (attempt: Attempt) => string, timeoutMs: number): Promise<void> {
  const response = await fetch(address(attempt), {
    method: "HEAD",
    cache: "no-store",
    redirect: "manual",
    signal: AbortSignal.timeout(timeoutMs),
  }).catch(() => undefined);
  // No answer says nothing of the stream: a WebSocket needs no CORS, and a service may never answer HEAD.
  if (!response) return;

  const code = refusalCode(response);
  // The tokens were sent, so the rule does not look there. That is no reason to sign the user out.
  if (code === "identity_missing" || code === "token_missing") throw new AuthzError("query_not_read", response.status);
  const retry = await attempt.review(response);
  if (retry) return probe(retry, address, timeoutMs);
  if (code !== undefined) throw new AuthzError(code, response.status, retryAfterSeconds(response), stepUpOf(response));
}
