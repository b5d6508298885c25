import { Backoff } from "./backoff.js";
import { spend, type Cause, type Spending } from "./budget.js";
import { AuthzError } from "./errors.js";
import { asId, spelling } from "./ids.js";
import { decodeClaims } from "./jwt.js";
import { isFresh, isLive, type Lease } from "./lease.js";
import type { Store } from "./store.js";

/** Where a user's token is kept. Tabs of other users may write to the same key. */
export interface Place {
  store: Store;
  key: string;
  user: string;
  /** Absent where the tab names none. */
  tenant?: string | undefined;
}

interface Entry extends Lease {
  user: string;
  /** The token's claim, which not every token has. */
  tenant?: string;
  spent: Spending;
}

/** `cause` is given when a response asked for the renewal. */
type Obtain = (previous?: Lease, cause?: Cause) => Promise<Lease>;

/** One token, renewed once however many requests and tabs want that at the same time. */
export class TokenSlot {
  readonly #place: Place;
  readonly #obtain: Obtain;
  readonly #backoff = new Backoff();
  #tenant: string | undefined;
  #held: Entry | undefined;
  #renewal: Promise<unknown> | undefined;

  constructor(place: Place, obtain: Obtain) {
    this.#place = place;
    this.#obtain = obtain;
    this.#tenant = place.tenant;
  }

  /** The token to send now. A failed renewal is no error while the old token lasts. */
  async current(): Promise<string> {
    await this.#renewal;
    const entry = await this.#latest();
    if (entry && isFresh(entry)) return entry.token;
    try {
      return await this.#renewUnlessDone(entry?.token);
    } catch (error) {
      if (this.#held && isLive(this.#held)) return this.#held.token;
      throw error;
    }
  }

  /** A token newer than `seen`, or `seen` itself when the budget for `cause` is spent. */
  renew(seen: string, cause: Cause): Promise<string> {
    const renewal = this.#renewUnlessDone(seen, cause);
    this.#renewal = Promise.allSettled([renewal]);
    return renewal;
  }

  #renewUnlessDone(seen: string | undefined, cause?: Cause): Promise<string> {
    const { store, key, user } = this.#place;
    return store.lock(key, async () => {
      const entry = await this.#latest();
      if (entry && entry.token !== seen && isFresh(entry)) return entry.token;
      let spent = entry?.spent ?? [];
      if (entry && cause) {
        const allowed = spend(spent, cause);
        if (!allowed) return entry.token;
        spent = allowed;
      }
      const lease = await this.#backoff.run(() => this.#obtain(entry, cause));
      const tenant = spelling(asId(decodeClaims(lease.token).tenant));
      if (!this.#staysIn(tenant)) throw new AuthzError("tenant_forbidden");
      this.#held = { ...lease, user, tenant, spent };
      await store.set(key, this.#held);
      return lease.token;
    });
  }

  /** Asked on every request, so that a tab never sends a token that another has replaced. */
  async #latest(): Promise<Entry | undefined> {
    const shared = await storedAt(this.#place);
    const heldIsNewer = shared && this.#held && isLive(this.#held) && this.#held.receivedAt > shared.receivedAt;
    if (shared && !heldIsNewer && this.#staysIn(shared.tenant)) this.#held = shared;
    return this.#held;
  }

  /** A slot keeps the tenant of its first token, even if the user is moved to another. */
  #staysIn(tenant: string | undefined): boolean {
    return !tenant || tenant === (this.#tenant ??= tenant);
  }
}

/** Under the lock, so that an exchange in flight cannot put a token back afterwards. */
export function forgetToken(place: Place): Promise<void> {
  return place.store.lock(place.key, async () => {
    if (await storedAt(place)) await place.store.set(place.key, undefined);
  });
}

async function storedAt({ store, key, user }: Place): Promise<Entry | undefined> {
  const entry = (await store.get(key)) as Entry | undefined;
  return entry?.user === user ? entry : undefined;
}
