import { AuthzError } from "./errors.js";
import { within } from "./lease.js";

const DEFAULT_PAUSE_SECONDS = 1;
export const MAX_PAUSE_SECONDS = 300;

/** Repeats a failure for a while instead of asking a struggling issuer once per request. */
export class Backoff {
  #last: { error: unknown; at: number; pause: number } | undefined;

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#last && within(this.#last.at, this.#last.pause)) throw this.#last.error;
    try {
      return await task();
    } catch (error) {
      // A new sign-in cures it, and must do so at once.
      if (error instanceof AuthzError && error.stepUp) throw error;
      const asked = error instanceof AuthzError ? error.retryAfterSeconds : undefined;
      const pause = Math.min(asked ?? DEFAULT_PAUSE_SECONDS, MAX_PAUSE_SECONDS) * 1000;
      this.#last = { error, at: Date.now(), pause };
      throw error;
    }
  }
}
