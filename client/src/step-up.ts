import { refusalCode, type Reply } from "./protocol.js";

/** What a rule asks of the next sign-in. A rule that names only methods (`amr`) gives neither value. */
export interface StepUp {
  /** Any one of these will do. It may be empty. */
  acrValues: string[];
  /** The sign-in may be this many seconds old. */
  maxAge: number | undefined;
}

/** A quoted value is matched whole, so that the description's text is never taken for a parameter. */
const PARAMETER = /([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*))/g;

/** Reads RFC 9470's challenge from the filter's refusal. Any other response gives nothing. */
export function stepUpOf(reply: Reply): StepUp | undefined {
  if (refusalCode(reply) !== "step_up_required") return undefined;
  const parameters = new Map<string, string>();
  for (const [, name = "", quoted, bare = ""] of (reply.headers.get("WWW-Authenticate") ?? "").matchAll(PARAMETER)) {
    parameters.set(name.toLowerCase(), quoted?.replace(/\\(.)/g, "$1") ?? bare);
  }
  const maxAge = parameters.get("max_age") ?? "";
  return {
    acrValues: (parameters.get("acr_values") ?? "").split(" ").filter(Boolean),
    maxAge: /^\d+$/.test(maxAge) ? Number(maxAge) : undefined,
  };
}
