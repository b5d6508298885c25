import { addressOf, bearerOf, type QueryNames } from "./address.js";
import { createAttempt, type Attempt, type Credentials } from "./attempt.js";
import { authorizedFetch } from "./authorized-fetch.js";
import { Backoff } from "./backoff.js";
import { branchGrants, branchUserOf } from "./branch-grants.js";
import { browserStore } from "./browser-store.js";
import { contextGrants } from "./context-grants.js";
import { erpGrants } from "./erp-grants.js";
import { ErpPlaces } from "./erp-places.js";
import { AuthzError } from "./errors.js";
import { noGrants, type Branch, type Grants } from "./grants.js";
import { Identities, type Identity, type IdentityOptions } from "./identity.js";
import type { Id } from "./ids.js";
import { Issuer, type IssuerOptions } from "./issuer.js";
import { modulesIn, type ModuleIds } from "./modules.js";
import { httpForm, httpOrigin, resolveUrl } from "./origins.js";
import type { SignOutReason } from "./protocol.js";
import { credentialsIn, type Session, type SignedIn } from "./session.js";
import { memoryStore, type Store } from "./store.js";
import { streamAddresses } from "./stream-addresses.js";
import { keepConnected, type Stream, type StreamOptions } from "./stream.js";
import { Tenancy, type Preference } from "./tenancy.js";
import { callsIn, listTenants, type Membership, type Tenant } from "./tenants.js";
import { callsAs } from "./user-calls.js";

const TOKEN_KINDS = ["erp", "context", "none", "branch"] as const;

export interface ClientOptions extends IssuerOptions, IdentityOptions {
  /** The token sent beside the identity token or, for `branch`, in its place. Default `erp`. */
  token?: (typeof TOKEN_KINDS)[number];
  /** The local login's `branches`, which `token: "branch"` needs. */
  branches?: () => Promise<Branch[]>;
  /** The query parameters of an address, where the filter's are not the default ones. */
  queryNames?: QueryNames;
  /** Origins that get tokens besides that of `baseUrl`. */
  origins?: readonly string[];
  /** The tenant to start in, if the user is in it. */
  preferredTenantId?: Id | undefined;
  /** The branch to start in, if the user holds it. */
  preferredBranchId?: Id | undefined;
  /** The issuer's own `modules` setting, since a context token names its modules. */
  modules?: ModuleIds;
  /** Where tabs share the ERP token. Default: IndexedDB under Web Locks. */
  store?: Store;
}

export interface Client {
  /** `fetch`, with tokens for the configured origins. */
  fetch: (input: RequestInfo | URL, init?: RequestInit) => Promise<Response>;
  /** Rejects with `not_found` where the directory cannot list them. */
  tenants: () => Promise<Tenant[]>;
  /** The tenant that this tab has named, if any. */
  tenant: () => Promise<Tenant | undefined>;
  /** Takes an id or a subdomain. The tab starts in that tenant's default branch. */
  switchTenant: (tenantId: Id) => Promise<Tenant>;
  branches: () => Promise<Branch[]>;
  /** This tab's branch. */
  branch: () => Promise<Branch | undefined>;
  switchBranch: (branchId: Id) => Promise<Branch>;
  /** The ids of the licensed modules, for menus. The filter decides. */
  modules: () => Promise<number[]>;
  /** For other transports. Gives nothing for an origin that gets no tokens. */
  authorize: (url: string | URL) => Promise<Attempt | undefined>;
  /** The URL with the tokens and this tab's branch in its query. Another origin's URL gets nothing. */
  address: (url: string | URL, names?: QueryNames) => Promise<string>;
  /** The token that goes in `Authorization`, as SignalR's `accessTokenFactory` wants it. */
  bearerToken: () => Promise<string>;
  /** Keeps a stream connected, for the user, tenant and branch that it starts with. */
  keepConnected: (url: string | URL, options: StreamOptions) => Stream;
  /** Drops the user's tokens from this tab and from the store, and stops this tab's streams. */
  forget: () => Promise<void>;
}

export function createClient(options: ClientOptions): Client {
  const { token: kind = "erp", store = browserStore(), branches, queryNames = {} } = options;
  if (!TOKEN_KINDS.includes(kind)) throw new TypeError(`token must be one of ${TOKEN_KINDS.join(", ")}`);
  if (kind === "branch" && !branches) throw new TypeError('token: "branch" needs the local login\'s branches');
  const picksTenant = kind === "erp" || kind === "context";
  const issuer = new Issuer(options);
  const origins = new Set([issuer.origin, ...(options.origins ?? []).map(httpOrigin)]);
  const naming = kind === "branch" ? { ...options, userOf: options.userOf ?? branchUserOf } : options;
  const identities = new Identities(naming, forget);
  let session: Session | undefined;
  // Outlives a sign-out, so that signing in again does not move the tab to another tenant or branch.
  let last: Session | undefined;

  function preferenceOf(user: string): Preference {
    const kept = last?.tenancy.preference;
    if (kept && (last?.user === user || kept.tenantId === undefined)) return kept;
    return { tenantId: picksTenant ? options.preferredTenantId : undefined, branchId: options.preferredBranchId };
  }

  function sessionOf({ user, token }: Identity): Session {
    const send = callsAs(user, identities, issuer);
    // A name that is the identity token itself must not be written to disk.
    const places = new ErpPlaces(user === token || kind !== "erp" ? memoryStore() : store, issuer.url, user);
    const backoff = new Backoff();
    const tenants = () => backoff.run(() => listTenants(send));

    function grantsIn(membership: Membership | undefined): Grants {
      if (kind === "none") return noGrants;
      if (kind === "branch" && branches) return branchGrants({ user, identities, send, branches });
      const sendIn = callsIn(membership?.tenant, send);
      return kind === "context" ? contextGrants(sendIn, user) : erpGrants(sendIn, places, membership);
    }

    const tenancy = new Tenancy({ tenants, grantsIn }, preferenceOf(user));
    return { user, tenants, tenancy, forget: () => places.forget(), end: new AbortController() };
  }

  async function signedIn(): Promise<SignedIn> {
    const identity = await identities.current();
    if (session?.user !== identity.user) {
      session?.end.abort(new AuthzError("identity_changed"));
      last = session = sessionOf(identity);
    }
    return { ...session, identity };
  }

  const workspace = async () => (await signedIn()).tenancy.current();

  async function credentials(): Promise<Credentials> {
    const { identity, tenancy } = await signedIn();
    const current = await tenancy.current();
    return credentialsIn(identity, current, await current.selection.current());
  }

  async function forget(reason: SignOutReason): Promise<void> {
    const ended = session;
    session = undefined;
    ended?.end.abort(new AuthzError(reason));
    await ended?.forget();
  }

  const covers = (url: string | URL) => origins.has(resolveUrl(url).origin);
  // A blob: URL has its maker's origin too.
  const coversAddress = (url: URL) => /^(http|ws)s?:$/.test(url.protocol) && covers(httpForm(url));
  const attempt = async () => createAttempt(identities, await credentials());

  return {
    async fetch(input, init) {
      const request = new Request(input, init);
      return covers(request.url) ? authorizedFetch(request, attempt) : fetch(request);
    },
    tenants: async () => (await signedIn()).tenants(),
    tenant: async () => (await workspace()).tenant,
    async switchTenant(tenantId) {
      if (!picksTenant) throw new TypeError('switchTenant needs token: "erp" or "context"');
      return (await signedIn()).tenancy.switchTo(tenantId);
    },
    branches: async () => (await workspace()).grants.branches(),
    branch: async () => (await workspace()).selection.current(),
    async switchBranch(branchId) {
      // The same steps as a request takes, so that a later request cannot overtake the switch.
      const { tenancy } = await signedIn();
      return (await tenancy.current()).selection.switchTo(branchId);
    },
    async modules() {
      const { token, identity } = await credentials();
      return modulesIn(token ?? identity.token, options.modules);
    },
    authorize: async (url) => (covers(url) ? attempt() : undefined),
    async address(input, names) {
      const url = resolveUrl(input);
      if (!coversAddress(url)) return url.href;
      const sent = await credentials();
      return addressOf(url, createAttempt(identities, sent), sent.branch, { ...queryNames, ...names });
    },
    bearerToken: async () => bearerOf(await attempt()),
    keepConnected(input, streamOptions) {
      const url = resolveUrl(input);
      if (!coversAddress(url)) throw new TypeError("keepConnected takes only an origin that gets tokens");
      const addresses = streamAddresses({ identities, signedIn, timeoutMs: issuer.timeoutMs }, url, queryNames);
      return keepConnected(addresses, streamOptions);
    },
    forget: () => forget("identity_missing"),
  };
}
