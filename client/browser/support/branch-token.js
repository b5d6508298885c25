import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { startExample } from "./example.js";

const near = (path) => fileURLToPath(new URL(path, import.meta.url));

const service = createServer(({ headers }, response) => response.end(headers["x-active-branch-id"]));
await once(service.listen(0, "127.0.0.1").unref(), "listening");

/** The branch-token example, before a service that answers with the branch that it was told. */
export const { example, revoke } = await startExample("branch_token.py", service.address().port);

/** Imports the sample directory as `edit` changes it. */
export async function importSample(edit = (text) => text) {
  const { folder: cwd, issuer, env } = example;
  writeFileSync(join(cwd, "edited.yaml"), edit(readFileSync(near("../../../envoy/examples/directory.yaml"), "utf8")));
  await promisify(execFile)(issuer, ["import", "--config", "issuer.yaml", "edited.yaml"], { cwd, env });
}
