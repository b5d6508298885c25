import { addressOf, type QueryNames } from "./address.js";
import { createAttempt, type Attempt } from "./attempt.js";
import type { Branch } from "./grants.js";
import type { Identities } from "./identity.js";
import { httpForm } from "./origins.js";
import { probe } from "./probe.js";
import { credentialsIn, type SignedIn } from "./session.js";
import type { AddressSource } from "./stream.js";
import type { Workspace } from "./tenancy.js";

export interface StreamClient {
  identities: Identities;
  signedIn: () => Promise<SignedIn>;
  timeoutMs: number;
}

/** One stream's addresses. They keep the user, tenant and branch of the first, whatever the tab switches to. */
export function streamAddresses(client: StreamClient, url: URL, names: QueryNames): AddressSource {
  let first: SignedIn | undefined;
  let workspace: Workspace | undefined;
  let branch: Branch | undefined;

  async function authorize(stop: AbortController): Promise<Attempt> {
    const session = await client.signedIn();
    if (!first) follow((first = session).end.signal, stop);
    stop.signal.throwIfAborted();
    workspace ??= await session.tenancy.current();
    branch ??= await workspace.selection.current();
    return createAttempt(client.identities, await credentialsIn(session.identity, workspace, branch));
  }

  return async (isRetry, stop) => {
    if (isRetry) {
      const probed = httpForm(url);
      await probe(await authorize(stop), (attempt) => addressOf(probed, attempt, branch, names), client.timeoutMs);
    }
    const attempt = await authorize(stop);
    return addressOf(url, attempt, branch, names);
  };
}

function follow(signal: AbortSignal, stop: AbortController): void {
  const abort = () => {
    stop.abort(signal.reason);
  };
  if (signal.aborted) abort();
  else signal.addEventListener("abort", abort, { signal: stop.signal });
}
