import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { after } from "node:test";
import { fileURLToPath } from "node:url";

/** Runs one of this folder's runners until the tests end. Gives what it printed, and a way to revoke. */
export async function startExample(runner, ...options) {
  const path = fileURLToPath(new URL(runner, import.meta.url));
  const child = spawn("python3", [path, ...options], { stdio: ["pipe", "pipe", "inherit"] });
  const exited = once(child, "exit");
  const { value: line } = await createInterface(child.stdout)[Symbol.asyncIterator]().next();
  if (!line) throw new Error(`${runner} did not start its example`);
  after(() => (child.stdin.end(), exited));

  const example = JSON.parse(line);
  async function revoke(what) {
    const response = await fetch(`${example.internal}/admin/v1/revocations`, {
      method: "POST",
      headers: { Authorization: `Bearer ${example.env.ERP_ADMIN_SECRET}`, "Content-Type": "application/json" },
      body: JSON.stringify(what),
    });
    assert.equal(response.status, 204);
  }
  return { example, revoke };
}
