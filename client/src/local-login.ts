import { Backoff } from "./backoff.js";
import { browserStore } from "./browser-store.js";
import { AuthzError } from "./errors.js";
import type { Branch } from "./grants.js";
import { idHeader, type Id } from "./ids.js";
import { Issuer, type Answer, type IssuerOptions } from "./issuer.js";
import { asText } from "./json.js";
import { decodeClaims } from "./jwt.js";
import { isFresh, isLive, leaseFrom, tokenFrom, type Lease } from "./lease.js";
import { signOutReason } from "./protocol.js";
import type { Store } from "./store.js";

export interface LocalLoginOptions extends IssuerOptions {
  /** Where tabs share the login. Default: IndexedDB under Web Locks. */
  store?: Store;
}

export interface LoginDetails {
  /** A tenant's id or subdomain. */
  tenant: Id;
  email: string;
  password: string;
  totp?: string | undefined;
}

export interface LocalLogin {
  /** Rejects with an `AuthzError` such as `login_failed` or `totp_required`. */
  login: (details: LoginDetails) => Promise<void>;
  /** The client's `identityToken`. Gives nothing when nobody is signed in. */
  token: (expired?: string) => Promise<string | undefined>;
  /** The client's `branches`, for an issuer with `select_branch`. Empty for any other. */
  branches: () => Promise<Branch[]>;
  /** Always ends the login in this browser; rejects if the issuer could not be told. */
  logout: () => Promise<void>;
}

interface Login extends Lease {
  refreshToken: string;
  /** Comes with an account token. */
  branches?: Branch[];
}

/**
 * The issuer's own accounts as an identity source. A refresh token works once, and a second use
 * ends the login, so it is only ever read from the store and spent under the lock.
 */
export function createLocalLogin(options: LocalLoginOptions): LocalLogin {
  const { store = browserStore() } = options;
  const issuer = new Issuer(options);
  const key = `login ${issuer.url}`;
  const backoff = new Backoff();
  const read = async () => (await store.get(key)) as Login | undefined;

  async function save(answer: Answer): Promise<string> {
    const { accountAccessToken, branches } = answer.body;
    const login: Login = {
      ...leaseFrom(answer, accountAccessToken ? "accountAccessToken" : "accessToken"),
      refreshToken: tokenFrom(answer, "refreshToken"),
      ...(Array.isArray(branches) && { branches: branches as Branch[] }),
    };
    await store.set(key, login);
    return login.token;
  }

  async function refresh({ refreshToken }: Login): Promise<string | undefined> {
    try {
      return await save(await issuer.send({ path: "/api/auth/refresh", body: { refreshToken } }));
    } catch (error) {
      if (!hasEnded(error)) throw error;
      await store.set(key, undefined);
      return undefined;
    }
  }

  async function tokenUnderLock(expired?: string): Promise<string | undefined> {
    const login = await read();
    if (!login || serves(login, expired)) return login?.token;
    try {
      return await backoff.run(() => refresh(login));
    } catch (error) {
      if (isLive(login) && login.token !== expired) return login.token;
      throw error;
    }
  }

  return {
    login: ({ tenant, email, password, totp }) =>
      store.lock(key, async () => {
        const body = { email, password, ...(totp && { totp }) };
        await save(await issuer.send({ path: "/api/auth/login", headers: { "X-Tenant": idHeader(tenant) }, body }));
      }),
    async token(expired) {
      const login = await read();
      return login && serves(login, expired) ? login.token : store.lock(key, () => tokenUnderLock(expired));
    },
    async branches() {
      const login = await read();
      return login ? (login.branches ?? onlyBranch(login.token)) : [];
    },
    logout: () =>
      store.lock(key, async () => {
        try {
          const token = await tokenUnderLock();
          if (token !== undefined) await issuer.send({ path: "/api/auth/logout" }, token);
        } catch (error) {
          if (!hasEnded(error)) throw error;
        } finally {
          await store.set(key, undefined);
        }
      }),
  };
}

/** The issuer sends no list to a user of one branch, and the token has no names. */
function onlyBranch(token: string): Branch[] {
  const claims = decodeClaims(token);
  const [companyId, branchId] = [asText(claims.companyId), asText(claims.branchId)];
  return branchId ? [{ companyId, companyName: "", branchId, branchName: "", isDefault: true }] : [];
}

function serves(login: Login, expired: string | undefined): boolean {
  return isFresh(login) && login.token !== expired;
}

function hasEnded(error: unknown): boolean {
  if (!(error instanceof AuthzError)) return false;
  return error.code === "refresh_invalid" || signOutReason(error.status, error.code) !== undefined;
}
