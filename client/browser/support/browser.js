import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after } from "node:test";
import { chromium } from "playwright-core";

const onPath = process.env.PATH.split(delimiter).flatMap((folder) =>
  ["chromium", "chromium-browser", "google-chrome"].map((name) => join(folder, name)),
);
const executablePath = process.env.CHROMIUM_BIN ?? onPath.find((path) => existsSync(path));
if (!executablePath) throw new Error("Chromium is missing: install it, or set CHROMIUM_BIN to its path");

const browser = await chromium.launch({
  executablePath,
  args: ["--disable-gpu", "--disable-quic", "--no-proxy-server"],
});
after(() => browser.close());

/** A browser profile of its own, as on another device. Its tabs share storage and locks. */
export async function newProfile(t, options) {
  const profile = await browser.newContext(options);
  t.after(() => profile.close());
  return profile;
}
