import type { Attempt } from "./attempt.js";
import type { Branch } from "./grants.js";

const DEFAULT_NAMES = {
  bearer: "access_token",
  erp: "erp_token",
  context: "access_context",
  company: "companyId",
  branch: "branchId",
};

type Part = keyof typeof DEFAULT_NAMES;

/** The query parameter for each part of an address. `null` leaves the part out. */
export type QueryNames = Partial<Record<Part, string | null>>;

export function bearerOf({ headers }: Attempt): string {
  return (headers.Authorization ?? "").slice("Bearer ".length);
}

/** The URL with what the attempt would send as headers in its query. */
export function addressOf(url: URL, attempt: Attempt, branch: Branch | undefined, names: QueryNames): string {
  const nameOf = (part: Part) => (names[part] === undefined ? DEFAULT_NAMES[part] : names[part]);
  // A place that the caller wrote stays, whole: half of ours beside it would be no pair.
  const hasPlace = [nameOf("company"), nameOf("branch")].some((name) => name && url.searchParams.has(name));
  const place = hasPlace ? undefined : branch;
  const values: [Part, string | undefined][] = [
    ["company", place?.companyId],
    ["branch", place?.branchId],
    ["bearer", bearerOf(attempt)],
    ["erp", attempt.headers["X-ERP-Token"]],
    ["context", attempt.headers["X-Access-Context"]],
  ];
  const added: [string, string][] = [];
  for (const [part, value] of values) {
    const name = nameOf(part);
    if (name && value) added.push([name, value]);
  }

  // Edited as text, because `searchParams` would spell the caller's other parameters anew.
  const isReplaced = (pair: string) => added.some(([name]) => new URLSearchParams(pair).has(name));
  const pairs = url.search.slice(1).split("&");
  const kept = pairs.filter((pair) => !isReplaced(pair));
  const address = new URL(url);
  // Not every reader takes a `+` for a space.
  const ours = new URLSearchParams(added).toString().replaceAll("+", "%20");
  address.search = [...kept, ours].filter(Boolean).join("&");
  return address.href;
}
