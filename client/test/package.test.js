import assert from "node:assert/strict";
import { test } from "node:test";
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

const CONSUMER = `
import { AuthzError, createClient, createLocalLogin, type Client } from "erp-authz-client";
const baseUrl = "https://api.example.com";
const client: Client = createClient({ baseUrl, identityToken: createLocalLogin({ baseUrl }).token });
// @ts-expect-error The types are real, not "any".
export const wrong = () => client.switchBranch(true);
await client.branches().catch((error: unknown) => console.log(error instanceof AuthzError && error.code));
`;

test("the packed package installs, type-checks and runs in a fresh project", (t) => {
  const temp = mkdtempSync(join(tmpdir(), "erp-authz-client-"));
  t.after(() => rmSync(temp, { recursive: true }));
  const [source, project] = [join(temp, "source"), join(temp, "project")];
  const run = (cwd, command, ...args) => execFileSync(command, args, { cwd, encoding: "utf8", stdio: "pipe" });

  // Packing builds, so it works on a copy: the other tests are reading dist.
  for (const name of ["src", "package.json", "tsconfig.json", ".gitignore"]) {
    cpSync(join(ROOT, name), join(source, name), { recursive: true });
  }
  symlinkSync(join(ROOT, "node_modules"), join(source, "node_modules"));
  run(source, "npm", "pack");
  const tarball = readdirSync(source).find((name) => name.endsWith(".tgz"));

  mkdirSync(project);
  writeFileSync(join(project, "package.json"), '{"type": "module"}');
  writeFileSync(join(project, "main.ts"), CONSUMER);
  run(project, "npm", "install", "--offline", "--no-audit", "--no-fund", join(source, tarball));
  run(
    project,
    join(ROOT, "node_modules/.bin/tsc"),
    "--strict",
    "--module",
    "nodenext",
    "--target",
    "es2022",
    "main.ts",
  );
  assert.equal(run(project, process.execPath, "main.js"), "identity_missing\n");
  assert.deepEqual(
    readdirSync(join(project, "node_modules")).filter((name) => name[0] !== "."),
    ["erp-authz-client"],
  );
});

test("the build imports only relative .js files, so a page needs no bundler", () => {
  const dist = join(ROOT, "dist");
  const code = readdirSync(dist)
    .filter((name) => name.endsWith(".js"))
    .map((name) => readFileSync(join(dist, name), "utf8"));
  const specifiers = [...code.join("\n").matchAll(/^(?:import|export) .*"(.+)";$/gm)].map((match) => match[1]);
  assert.ok(specifiers.includes("./client.js"));
  assert.deepEqual(
    specifiers.filter((specifier) => !/^\.\/[a-z-]+\.js$/.test(specifier)),
    [],
  );
});
