import assert from "node:assert/strict";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after } from "node:test";
import { DEMO, startDemo } from "./demo.js";
import { LISTED } from "./sites.js";
import { until } from "./until.js";

export const MANAGER = "a0000000-0000-4000-8000-000000000001";
export const RIYADH = "b0000000-0000-4000-8000-000000000001";
export const JEDDAH = "b0000000-0000-4000-8000-000000000002";
export const DAMMAM = "b0000000-0000-4000-8000-000000000003";
/** The name of owner@example.com's one branch. */
export const MARKUP = "<img src=x onerror=document.title=1>";

const folder = mkdtempSync(join(tmpdir(), "erp-authz-browser-"));
process.on("exit", () => rmSync(folder, { recursive: true }));
const directory = join(folder, "directory.yaml");
const sample = readFileSync(join(DEMO, "../examples/directory.yaml"), "utf8");
writeFileSync(directory, sample.replace("Head office", JSON.stringify(MARKUP)));

export const demo = await startDemo("--origin", LISTED, "--directory", directory);
export const { GATEWAY } = demo.env;
after(() => demo.stop());

export async function revoke(what) {
  const response = await fetch(`${demo.env.ERP_ISSUER_URL}/admin/v1/revocations`, {
    method: "POST",
    headers: { Authorization: `Bearer ${demo.env.ERP_ADMIN_SECRET}`, "Content-Type": "application/json" },
    body: JSON.stringify(what),
  });
  assert.equal(response.status, 204);
}

/** A change reaches the filter a moment after the issuer. Asked from outside, so that no client learns of it. */
export function untilFilterSays(status, headers, { refresh, path = "/api/sales" } = {}) {
  return until(`the filter to answer ${status}`, async () => {
    const response = await fetch(`${GATEWAY}${path}`, { headers });
    await response.arrayBuffer();
    return response.status === status && (!refresh || response.headers.has("X-Token-Refresh-Required"));
  });
}
