// Starts the server and a browser for a test, and ends them after it.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { networkInterfaces, tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";

/** A folder that is removed after the test. */
export function scratch(t) {
  const path = mkdtempSync(join(tmpdir(), "switchboard-"));
  t.after(() => rmSync(path, { recursive: true, force: true, maxRetries: 5 }));
  return path;
}

export const startServer = (t, ...settings) => startServerWith(t, { flags: ["--dev"], listen: "127.0.0.1:0", settings });

/** `prefix` is a command that runs another, such as `ip netns exec NAME`. */
export async function startServerWith(t, { prefix = [], flags = [], listen, settings }) {
  const home = mkdtempSync(join(tmpdir(), "switchboard-"));
  let child;
  const kill = async () => child.kill("SIGKILL") && (await once(child, "exit"));
  const run = async (listen) => {
    const [program, ...words] = [...prefix, process.env.SWITCHBOARD, "serve", ...flags, "--cores=2", `--listen=${listen}`];
    child = spawn(program, [...words, ...settings.map((setting) => `--set=${setting}`)], { cwd: home, env: { PATH: process.env.PATH }, stdio: ["ignore", "pipe", "ignore"] });
    for await (const line of createInterface({ input: child.stdout })) return line.split(" ").at(-1);
    throw new Error("the server did not start");
  };
  const url = await run(listen);
  t.after(() => kill().then(() => rmSync(home, { recursive: true })));
  return {
    url,
    /** Stops it gracefully, and gives its exit code. */
    stop: async () => child.kill("SIGTERM") && (await once(child, "exit"))[0],
    crash: () => kill().then(() => run(new URL(url).host)),
    /** Runs one of the binary's other commands beside the data directory. */
    tool: (...words) => execFileSync(process.env.SWITCHBOARD, words, { cwd: home, env: {} }),
    /** Kills it, and starts it on a backup. */
    async restore(backup) {
      await kill();
      rmSync(join(home, "data"), { recursive: true });
      this.tool("data", "restore", "--from", backup);
      await run(new URL(url).host);
    },
    /** Imports one of the modules that the server serves. */
    async load(name) {
      const path = join(home, name.replace(/js$/, "mjs"));
      writeFileSync(path, await (await fetch(`${url}/${name}`)).text());
      return import(pathToFileURL(path));
    },
  };
}

// Loopback is a last resort. Chromium's socket there is lost when it checks a candidate that is elsewhere, such as a relay's.
const hasNetwork = Object.values(networkInterfaces()).flat().some(({ internal }) => !internal);
const USUAL_ARGS = hasNetwork ? [] : ["--allow-loopback-in-peer-connection"];

/** Gives a function that opens a page. Any error in a page fails the test. */
export async function startBrowser(t, { prefix = [], args = USUAL_ARGS } = {}) {
  const launcher = join(scratch(t), "chromium");
  writeFileSync(launcher, `#!/bin/sh\nexec ${prefix.join(" ")} chromium "$@"\n`, { mode: 0o755 });
  const camera = ["--use-fake-device-for-media-stream", "--use-fake-ui-for-media-stream"];
  const browser = await chromium.launch({
    executablePath: launcher,
    args: [...args, ...camera, "--disable-features=WebRtcHideLocalIpsWithMdns", "--disable-quic"],
  });
  const errors = [];
  t.after(async () => {
    await browser.close();
    if (errors.length > 0) throw new Error(errors.join("\n"));
  });
  return async (url, viewport = { width: 900, height: 640 }) => {
    const page = await browser.newPage({ viewport });
    page.on("pageerror", (error) => errors.push(error));
    page.on("console", (message) => message.text().includes("Content Security Policy") && errors.push(message.text()));
    await page.goto(url);
    return page;
  };
}

/** Checks that the page fits a phone. If SCREENSHOTS names a folder, saves pictures of it there, in both sizes and both themes. */
export async function screenshot(page, name) {
  const usual = page.viewportSize();
  for (const [size, viewport] of Object.entries({ phone: { width: 375, height: 700 }, desktop: usual })) {
    await page.setViewportSize(viewport);
    if (await page.evaluate(() => document.documentElement.scrollWidth > innerWidth)) throw new Error(`${name} is too wide for a ${size}`);
    for (const colorScheme of process.env.SCREENSHOTS ? ["dark", "light"] : []) {
      await page.emulateMedia({ colorScheme });
      await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}-${size}-${colorScheme}.png`), fullPage: true });
    }
  }
}
