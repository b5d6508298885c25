import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:http";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { after } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { Secret, TOTP } from "otpauth";
import { newProfile } from "./browser.js";
import { LISTED } from "./sites.js";

/** The requests that reached the service. */
export const served = [];

/** Echoes a request, with the `status` and `location` that its query asks for. */
const service = createServer(async (request, response) => {
  const { pathname: path, searchParams: query } = new URL(request.url, "http://example.com");
  const seen = { path, user: request.headers["x-user-id"], body: await text(request) };
  served.push(seen);
  if (path.endsWith("/feed")) return response.setHeader("Content-Type", "text/event-stream").end("data: paid\n\n");
  if (query.has("location")) response.setHeader("Location", query.get("location"));
  response.writeHead(Number(query.get("status") ?? 200)).end(JSON.stringify(seen));
});
await once(service.listen(0, "127.0.0.1").unref(), "listening");

const script = fileURLToPath(new URL("payments.py", import.meta.url));
const child = spawn("python3", [script, service.address().port, LISTED], { stdio: ["pipe", "pipe", "inherit"] });
const exited = once(child, "exit");
const { value: line } = await createInterface(child.stdout)[Symbol.asyncIterator]().next();
if (!line) throw new Error("The payments stack did not start");
after(() => (child.stdin.end(), exited));
const { gateway, password, folder: cwd, issuer, env } = JSON.parse(line);
export const GATEWAY = gateway;

/** Gives the manager a second factor until the test ends. A code works once, so each call gives the next period's. */
export async function enrol(t) {
  const command = ["set-totp", "--config", "issuer.yaml", "--tenant", "acme", "--email", "manager@example.com"];
  const run = (...more) => promisify(execFile)(issuer, [...command, ...more], { cwd, env });
  const secret = Secret.fromBase32(/secret=(\w+)/.exec((await run()).stdout)[1]);
  t.after(() => run("--remove"));
  let period = 0;
  return () => TOTP.generate({ secret, timestamp: Date.now() + 30_000 * period++ });
}

/** A page of another origin than the gateway's, signed in with a password, and with the client as `window.app`. */
export async function openApp(t, name, totp) {
  const page = await (await newProfile(t)).newPage();
  await page.goto(LISTED);
  await page.evaluate(async (baseUrl) => {
    const { createClient, createLocalLogin } = await import("/index.js");
    const app = (window.app = { stepUps: [], signOuts: [], local: createLocalLogin({ baseUrl }) });
    app.client = createClient({
      baseUrl,
      identityToken: app.local.token,
      onStepUp: (stepUp) => app.stepUps.push(stepUp),
      onSignOut: (reason) => app.signOuts.push(reason),
    });
  }, GATEWAY);
  const details = { tenant: "acme", email: `${name}@example.com`, password };
  const login = (totp) => page.evaluate((it) => window.app.local.login(it), { ...details, totp });
  await login(totp);
  await page.evaluate(() => window.app.client.branch());
  served.length = 0;
  return { page, login, told: () => page.evaluate(() => [window.app.stepUps.splice(0), window.app.signOuts]) };
}
