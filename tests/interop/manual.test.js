// The manual's JavaScript and HTML examples, in Chromium. Only the server's address is changed.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { openWithClients } from "./clients.js";
import { startBrowser, startServer } from "./harness.js";

const ROOT = join(import.meta.dirname, "../..");
const pages = ["README.md", ...readdirSync(join(ROOT, "docs")).map((name) => `docs/${name}`)].filter((name) => name.endsWith(".md"));
const blocks = pages.flatMap((page) => [...readFileSync(join(ROOT, page), "utf8").matchAll(/^```(?:js|html) example=(\S+)\n(.*?)^```$/gms)]);

test("every example does what the manual says", { timeout: 180_000 }, async (t) => {
  const [{ url }, open] = [await startServer(t, "rate_limits.enabled=false"), await startBrowser(t)];
  const unused = new Map(blocks.map(([, name, text]) => [name, text]));
  assert.equal(unused.size, blocks.length);
  const take = (name) => {
    const text = unused.get(name);
    unused.delete(name);
    return text
      .replaceAll(/http:\/\/127.0.0.1:8787|https:\/\/\w+.example.com/g, url)
      .replace("wss://signal.example.com", url.replace("http", "ws"))
      .replace(`"signal.example.com", port: 443, secure: true`, `"127.0.0.1", port: ${new URL(url).port}`);
  };
  /** Runs a module in a new page, and gives a function that waits for it to log a match. */
  const run = async (source) => {
    const [page, lines] = [await openWithClients(open, url), []];
    page.on("console", (message) => lines.push(message.text()));
    await page.addScriptTag({ type: "module", content: source });
    return async (pattern) => {
      while (!lines.some((line) => pattern.test(line))) await page.waitForTimeout(20);
      return lines.find((line) => pattern.test(line));
    };
  };

  const host = await run(take("host"));
  const [code, joinCode] = (await host(/^\w{8} \d{6}$/)).split(" ");
  const guest = await run(`const [code, joinCode] = ${JSON.stringify([code, joinCode])};\n${take("join")}`);
  await guest(/^Hello, Bob$/);

  for (const [name, before, after, logged] of [
    ["media", `import { host } from "${url}/switchboard.js";`, "console.log(room.connection.getSenders().length, 'tracks')", /^3 tracks$/],
    ["ice", "", "console.log(connection.getConfiguration().iceServers.flatMap(({ urls }) => urls).join())", /turn:127.0.0.1/],
    ["gateway", "", "", /^alice /],
    ["peerjs", "", "peer.on('open', () => console.log('open'))", /^open$/],
    ["y-webrtc", "const doc = new Doc();", "provider.signalingConns[0].on('connect', () => console.log('open'))", /^open$/],
  ]) {
    await (await run([before, take(name), after].join("\n")))(logged);
  }

  const body = take("call");
  const visit = async (address) => {
    const page = await open(`${url}/healthz`);
    await page.route("**/call.html", (route) => route.fulfill({ contentType: "text/html", body }));
    await page.goto(address);
    return page;
  };
  const alice = await visit(`${url}/call.html`);
  const bob = await visit(await alice.locator("a[href]").evaluate((link) => link.href));
  for (const page of [alice, bob]) await page.waitForFunction(() => document.querySelector("video").getVideoPlaybackQuality().totalVideoFrames > 0);
  assert.deepEqual([...unused.keys()], []);
});
