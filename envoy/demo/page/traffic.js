import { byId, element } from "./dom.js";

const MAX_ROWS = 50;

const ISSUER_ANSWERS = {
  "/api/auth/login": "Signed in",
  "/api/auth/refresh": "Login renewed",
  "/api/auth/logout": "Login ended",
  "/demo/provider": "Signed in",
  "/auth/tenants": "Tenants listed",
  "/auth/grants": "Menu read",
  "/api/one-token/hr-licence": "Licence changed",
  "/auth/context": "Context token issued",
  "/api/erp/access-token": "New ERP token issued",
  "/api/erp/revoke-token": "ERP tokens revoked",
};

/** Wraps `fetch` itself, because the client hides the very things to show: its exchanges and retried refusals. */
export function showTraffic() {
  const send = window.fetch;
  window.fetch = async (input, init) => {
    const request = new Request(input, init);
    const response = await send(request);
    const copy = response.clone();
    add(row(request, response, await copy.json().catch(() => ({}))));
    return response;
  };
}

function add(item) {
  const log = byId("log");
  // Only the newest row stays open, so that the ones before it remain in view.
  for (const open of log.querySelectorAll("details[open]")) open.open = false;
  log.prepend(item);
  log.children[MAX_ROWS]?.remove();
}

/** Picks what to show from the body by name, since the issuer's answers hold tokens. */
function row(request, response, { detail, headers, code = response.headers.get("X-Authz-Refusal") }) {
  const path = new URL(request.url).pathname;
  const outcome = response.ok ? (ISSUER_ANSWERS[path] ?? "Reached the service") : (code ?? "No answer from upstream");
  const line = [
    element("span", { className: `status ${response.ok ? "passed" : "refused"}` }, String(response.status)),
    element("code", { className: "request" }, `${request.method} ${path}`),
    element("span", { className: "outcome" }, outcome),
  ];
  if (response.headers.has("X-Token-Refresh-Required")) {
    line.splice(2, 0, element("span", { className: "refresh", title: "X-Token-Refresh-Required: true" }, "refresh"));
  }
  if (headers) {
    const summary = element("summary", { className: "line" }, ...line);
    return element("li", {}, element("details", { open: true }, summary, received(headers)));
  }
  const why = detail ? [element("p", { className: "detail" }, detail)] : [];
  return element("li", {}, element("div", { className: "line" }, ...line), ...why);
}

function received(headers) {
  const pairs = Object.entries(headers).flatMap(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
  return element(
    "div",
    { className: "received" },
    element("h3", {}, "The service received"),
    element("dl", {}, ...pairs),
  );
}
