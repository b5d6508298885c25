import { AuthzError } from "./errors.js";
import { asObject, asText, parseJson, type JsonObject } from "./json.js";
import { httpOrigin, resolveUrl } from "./origins.js";
import { refusalCode, retryAfterSeconds } from "./protocol.js";
import { stepUpOf } from "./step-up.js";

export interface IssuerOptions {
  /** Where the issuer's endpoints are served, such as `https://api.example.com`. */
  baseUrl: string;
  /** Limit on one call to the issuer, which other tabs may be waiting for. Default 10,000. */
  timeoutMs?: number;
}

export interface Call {
  path: string;
  method?: "GET";
  headers?: Record<string, string>;
  body?: object;
}

export interface Answer {
  body: JsonObject;
  headers: Headers;
}

export type Send = (call: Call) => Promise<Answer>;

/** JSON calls to the issuer. Anything but a 2xx rejects. */
export class Issuer {
  readonly origin: string;
  readonly url: string;
  readonly timeoutMs: number;

  constructor({ baseUrl, timeoutMs = 10_000 }: IssuerOptions) {
    this.origin = httpOrigin(baseUrl);
    this.url = this.origin + resolveUrl(baseUrl).pathname.replace(/\/+$/, "");
    this.timeoutMs = timeoutMs;
  }

  async send(call: Call, bearer?: string): Promise<Answer> {
    const headers = new Headers(call.headers);
    if (bearer !== undefined) headers.set("Authorization", `Bearer ${bearer}`);
    if (call.body) headers.set("Content-Type", "application/json");
    const response = await fetch(this.url + call.path, {
      method: call.method ?? "POST",
      headers,
      body: call.body ? JSON.stringify(call.body) : null,
      cache: "no-store",
      // A 307 would take a password or a refresh token along.
      redirect: "manual",
      signal: AbortSignal.timeout(this.timeoutMs),
    });
    const body = asObject(parseJson(await response.text()));
    if (response.ok) return { body, headers: response.headers };
    const code = refusalCode(response) ?? asText(body.code);
    throw new AuthzError(code || "bad_response", response.status, retryAfterSeconds(response), stepUpOf(response));
  }
}
