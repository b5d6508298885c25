const GUID = /^\s*\{?([\da-f]{8})(-?)([\da-f]{4})\2([\da-f]{4})\2([\da-f]{4})\2([\da-f]{12})\}?\s*$/i;

/** An integer stands for its decimal text. */
export type Id = string | number;

export function asId(value: unknown): string {
  return typeof value === "string" || Number.isSafeInteger(value) ? String(value) : "";
}

/** A GUID has one spelling. Any other id stays as it is, so `07` is not `7`, nor `a` `A`. */
export function spelling(id: Id): string {
  const text = String(id);
  return GUID.test(text) ? text.replace(GUID, "$1-$3-$4-$5-$6").toLowerCase() : text;
}

export function idHeader(id: Id): string {
  return encodeURIComponent(spelling(id));
}
