import { AuthzError } from "./errors.js";
import type { Branch, Grants } from "./grants.js";
import { spelling, type Id } from "./ids.js";

/**
 * The branch that this tab works in. Once chosen it changes only on request, even if the user
 * loses it: a refusal is better than an invoice booked to a branch that is not on the screen.
 */
export class Selection {
  readonly #grants: Grants;
  readonly #preferred: Id | undefined;
  #branch: Branch | undefined;
  #choosing: Promise<Branch | undefined> | undefined;
  #switching: Promise<unknown> = Promise.resolve();

  constructor(grants: Grants, preferred: Id | undefined) {
    this.#grants = grants;
    this.#preferred = preferred;
  }

  /** What a later selection should prefer. */
  get branchId(): Id | undefined {
    return this.#branch?.branchId ?? this.#preferred;
  }

  async current(): Promise<Branch | undefined> {
    await this.#switching;
    return this.#branch ?? (this.#choosing ??= this.#choose().finally(() => (this.#choosing = undefined)));
  }

  /** Switches run in order, so the last one asked for wins. A failed one changes nothing. */
  switchTo(branchId: Id): Promise<Branch> {
    const switched = this.#switching.then(async () => {
      const branch = find(await this.#grants.branches(), branchId);
      if (!branch) throw new AuthzError("branch_forbidden");
      await this.#grants.slot(branch)?.current();
      return (this.#branch = branch);
    });
    this.#switching = Promise.allSettled([switched]);
    return switched;
  }

  async #choose(): Promise<Branch | undefined> {
    const branches = await this.#grants.branches();
    const first = find(branches, this.#preferred) ?? branches.find((branch) => branch.isDefault) ?? branches[0];
    return (this.#branch ??= first);
  }
}

function find(branches: Branch[], branchId: Id | undefined): Branch | undefined {
  return branchId === undefined ? undefined : branches.find((it) => spelling(it.branchId) === spelling(branchId));
}
