import { AuthzError } from "./errors.js";
import type { Grants } from "./grants.js";
import type { Id } from "./ids.js";
import { Selection } from "./selection.js";
import { findMembership, type Membership, type Tenant } from "./tenants.js";

/** What a tab holds in one tenant. Requests and streams keep theirs when the tab switches. */
export interface Workspace {
  /** Absent until the tab names one: the identity token or the issuer then decides. */
  tenant: Tenant | undefined;
  grants: Grants;
  selection: Selection;
}

export interface Preference {
  tenantId: Id | undefined;
  branchId: Id | undefined;
}

export interface TenancySource {
  tenants: () => Promise<Tenant[]>;
  grantsIn: (membership: Membership | undefined) => Grants;
}

/** The tenant that this tab works in. Like the branch, it changes only on request. */
export class Tenancy {
  readonly #source: TenancySource;
  readonly #preferred: Preference;
  #workspace: Workspace | undefined;
  #queue: Promise<unknown> = Promise.resolve();

  constructor(source: TenancySource, preferred: Preference) {
    this.#source = source;
    this.#preferred = preferred;
  }

  /** What a later sign-in should prefer. */
  get preference(): Preference {
    const workspace = this.#workspace;
    return workspace ? { tenantId: workspace.tenant?.id, branchId: workspace.selection.branchId } : this.#preferred;
  }

  current(): Promise<Workspace> {
    return this.#inTurn(async () => (this.#workspace ??= await this.#start()));
  }

  /** A failed switch changes nothing. */
  switchTo(name: Id): Promise<Tenant> {
    return this.#inTurn(async () => {
      const membership = await findMembership(this.#source.tenants, name);
      if (!membership) throw new AuthzError("tenant_forbidden");
      if (membership.tenant.id !== this.#workspace?.tenant?.id) {
        // No branch is carried over: its id may mean another branch here.
        const workspace = this.#open(membership, undefined);
        await workspace.grants.slot(await workspace.selection.current())?.current();
        this.#workspace = workspace;
      }
      return membership.tenant;
    });
  }

  /** A request waits for the switches that were asked for before it, and is not moved by later ones. */
  #inTurn<T>(task: () => Promise<T>): Promise<T> {
    const result = this.#queue.then(task);
    this.#queue = Promise.allSettled([result]);
    return result;
  }

  async #start(): Promise<Workspace> {
    const { tenantId, branchId } = this.#preferred;
    if (tenantId === undefined) return this.#open(undefined, branchId);
    const membership = await findMembership(this.#source.tenants, tenantId);
    return this.#open(membership, membership && branchId);
  }

  #open(membership: Membership | undefined, branchId: Id | undefined): Workspace {
    const grants = this.#source.grantsIn(membership);
    return { tenant: membership?.tenant, grants, selection: new Selection(grants, branchId) };
  }
}
