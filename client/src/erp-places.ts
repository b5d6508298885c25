import type { Store } from "./store.js";
import type { Membership } from "./tenants.js";
import { forgetToken, type Place } from "./token-slot.js";

/** Where tabs share a user's ERP tokens, one for each tenant. A store cannot list its keys, so this keeps a list. */
export class ErpPlaces {
  readonly #home: Place;
  readonly #listKey: string;
  readonly #opened = new Set<string>();

  constructor(store: Store, issuerUrl: string, user: string) {
    this.#home = { store, key: `erp ${issuerUrl}`, user };
    this.#listKey = `erp-keys ${issuerUrl}`;
  }

  /** A user's only tenant has one key, named or not, or two tabs would supersede each other's token. */
  of(membership: Membership | undefined): Place {
    const tenant = membership?.tenant.id;
    const key = membership?.isOnly === false ? `${this.#home.key} ${membership.tenant.id}` : this.#home.key;
    this.#opened.add(key);
    return { ...this.#home, key, tenant };
  }

  /** Comes before each write, so that a sign-out in any tab finds the token. */
  async list({ key }: Place): Promise<void> {
    if (key !== this.#home.key) await this.#editList((keys) => Promise.resolve([...new Set([...keys, key])]));
  }

  async forget(): Promise<void> {
    const { store, key: home } = this.#home;
    const drop = (keys: string[]) => Promise.all(keys.map((key) => forgetToken({ ...this.#home, key })));
    // This tab's own first: an exchange in flight may not have listed its key yet.
    await drop([...new Set([home, ...this.#opened])]);
    await drop(await this.#listed());
    await this.#editList(async (keys) => {
      const othersTokens = await Promise.all(keys.map((key) => store.get(key)));
      return keys.filter((_, index) => othersTokens[index]);
    });
  }

  async #listed(): Promise<string[]> {
    return ((await this.#home.store.get(this.#listKey)) as string[] | undefined) ?? [];
  }

  #editList(edit: (keys: string[]) => Promise<string[]>): Promise<void> {
    const { store } = this.#home;
    return store.lock(this.#listKey, async () => {
      const before = await this.#listed();
      const keys = await edit(before);
      if (keys.length !== before.length) await store.set(this.#listKey, keys.length ? keys : undefined);
    });
  }
}
