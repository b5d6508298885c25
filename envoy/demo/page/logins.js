import { AuthzError, createLocalLogin, decodeClaims } from "./client/index.js";

const KEY = "provider-token";

/** The issuer's own accounts, and the stand-in provider for an account with no tenant. Tabs share either. */
export function createLogins(baseUrl) {
  const local = createLocalLogin({ baseUrl });
  return {
    async login({ tenant, email, password }) {
      localStorage.removeItem(KEY);
      if (tenant) return local.login({ tenant, email, password });
      const response = await fetch("/demo/provider", { method: "POST", body: password });
      if (!response.ok) throw new AuthzError(response.status === 401 ? "login_failed" : "bad_response");
      localStorage.setItem(KEY, (await response.json()).token);
    },
    async token(expired) {
      const token = localStorage.getItem(KEY);
      return token && decodeClaims(token).exp * 1000 > Date.now() ? token : local.token(expired);
    },
    logout() {
      localStorage.removeItem(KEY);
      return local.logout();
    },
    isLocal: () => localStorage.getItem(KEY) === null,
  };
}
