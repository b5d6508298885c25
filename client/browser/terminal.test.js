import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { existsSync, statSync } from "node:fs";
import { test } from "node:test";
import { promisify } from "node:util";
import { DEMO, startDemo } from "./support/demo.js";

const run = promisify(execFile);

test("the tour passes, and prints no token", async () => {
  const { stdout } = await run("python3", [DEMO, "tour"]);
  assert.match(stdout, /Every answer was as expected/);
  assert.doesNotMatch(stdout, /eyJ/);
});

test("the lines that `up` prints work when pasted, and Ctrl-C leaves nothing behind", async (t) => {
  const demo = await startDemo();
  t.after(() => demo.stop());
  assert.equal(statSync(demo.folder).mode & 0o777, 0o700);
  assert.ok(!demo.printed.includes(demo.env.ERP_ADMIN_SECRET));

  // A revocation takes some milliseconds to reach the filter, so the last line is repeated until it has.
  const last = demo.lines.trim().split("\n").at(-1);
  const script = `${demo.lines}until ${last} | grep token_revoked; do :; done`;
  const { stdout } = await run("sh", ["-ec", script], { timeout: 60_000 });
  assert.match(stdout, /^HTTP\/1.1 200 [^]+"X-User-Id"[^]+^HTTP\/1.1 403 [^]+module_forbidden[^]+token_revoked/m);

  assert.equal(await demo.stop("SIGINT"), 130);
  assert.ok(!existsSync(demo.folder));
  for (const name of ["REDIS_PID", "ISSUER_PID", "ENVOY_PID"]) {
    assert.throws(() => process.kill(Number(demo.env[name]), 0), { code: "ESRCH" });
  }
});
