import { MAX_PAUSE_SECONDS } from "./backoff.js";
import { AuthzError } from "./errors.js";
import { signOutReason } from "./protocol.js";

/** A connection that lasted this long starts the back-off afresh. */
const STEADY_MS = 10_000;

/** A `WebSocket` and an `EventSource` both fit. */
export interface Connection {
  close(): void;
  addEventListener?(type: "close" | "error", listener: () => void): void;
}

export interface StreamOptions {
  /** Opens one connection. One that has no `close` or `error` event calls `ended` when it fails or ends. */
  connect: (address: string, ended: () => void) => Connection;
  /** The connection has ended or could not be made, and the next try is in `delayMs`. */
  onWait?: (delayMs: number) => void;
  /** Called once, when trying again cannot help. `close()` does not call it. */
  onStop?: (error: AuthzError) => void;
  /** The longest first wait, which doubles with each failure. Default 1,000. */
  firstDelayMs?: number;
  /** Where the doubling ends. Default 30,000. */
  maxDelayMs?: number;
}

export interface Stream {
  close(): void;
}

/** Gives the address to connect to. `stop` ends the stream, even while it is connected. */
export type AddressSource = (isRetry: boolean, stop: AbortController) => Promise<string>;

/** Connects, and connects again whenever the connection ends, until it is closed or refused for good. */
export function keepConnected(source: AddressSource, options: StreamOptions): Stream {
  const stop = new AbortController();
  void run(source, options, stop).then(() => {
    const reason: unknown = stop.signal.reason;
    if (reason instanceof AuthzError) options.onStop?.(reason);
  });
  return {
    close() {
      stop.abort();
    },
  };
}

async function run(source: AddressSource, options: StreamOptions, stop: AbortController): Promise<void> {
  const { connect, onWait, firstDelayMs = 1000, maxDelayMs = 30_000 } = options;
  const stopped = () => stop.signal.aborted;
  for (let failures = 0; !stopped(); failures++) {
    let askedSeconds = 0;
    try {
      const address = await source(failures > 0, stop);
      if (stopped()) return;
      const since = Date.now();
      await connected(connect, address, stop.signal);
      if (Date.now() - since >= STEADY_MS) failures = 0;
    } catch (error) {
      if (error instanceof AuthzError && isFinal(error)) stop.abort(error);
      if (error instanceof AuthzError) askedSeconds = Math.min(error.retryAfterSeconds ?? 0, MAX_PAUSE_SECONDS);
    }
    if (stopped()) return;

    // Spread out, because a tenant's revocation ends all its streams in the same moment.
    const backoff = Math.min(firstDelayMs * 2 ** failures, maxDelayMs) * (0.5 + Math.random() / 2);
    const delayMs = Math.round(askedSeconds * 1000 + backoff);
    // On its own, so that an error in it is reported and the stream goes on.
    queueMicrotask(() => onWait?.(delayMs));
    await pause(delayMs, stop.signal);
  }
}

function isFinal({ code, status }: AuthzError): boolean {
  if (signOutReason(status, code)) return true;
  return /_(forbidden|required)$|^(denied|no_rule|bad_request|too_large|query_not_read|connect_failed)$/.test(code);
}

/** Settles when the connection has ended or the stream is stopped. */
async function connected(connect: StreamOptions["connect"], address: string, signal: AbortSignal): Promise<void> {
  let connection: Connection | undefined;
  try {
    await until(signal, (ended) => {
      connection = connect(address, ended);
      connection.addEventListener?.("close", ended);
      connection.addEventListener?.("error", ended);
    });
  } catch {
    // The browser's own error quotes the address, and so the tokens.
    throw new AuthzError("connect_failed");
  }
  // An EventSource would go on by itself, with the old tokens.
  connection?.close();
}

async function pause(ms: number, signal: AbortSignal): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  await until(signal, (done) => (timer = setTimeout(done, ms)));
  clearTimeout(timer);
}

/** Waits until `start`'s callback is called or the signal fires, and leaves no listener behind. */
async function until(signal: AbortSignal, start: (done: () => void) => unknown): Promise<void> {
  const waiting = new AbortController();
  await new Promise<void>((resolve) => {
    const done = () => {
      resolve();
    };
    signal.addEventListener("abort", done, { signal: waiting.signal });
    start(done);
  }).finally(() => {
    waiting.abort();
  });
}
