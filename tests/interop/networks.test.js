// Real browsers behind real routers, in network namespaces. The server has one open port number.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { test } from "node:test";
import { callPeer, hasWords, joinDocument, openWithClients, sendData, startPeer } from "./clients.js";
import { openInFirefox } from "./firefox.js";
import { scratch, screenshot, startBrowser, startServerWith } from "./harness.js";
import { addCamera, awaitVideos, echo, enter } from "./peer.js";

const SCRIPT = join(import.meta.dirname, "networks");
const ADDRESS = "203.0.113.1:8787";
const ON = "turn.enabled=true";
const options = { skip: process.getuid() !== 0 && "making network namespaces needs root" };
let built = 0;

/** Builds the networks and starts the server. It gives the command that runs another on each side. */
async function build(t, routers, settings) {
  const name = `sb${process.pid}-${built++}`;
  const inside = (part) => ["ip", "netns", "exec", `${name}-${part}`];
  t.after(() => execFileSync(SCRIPT, ["down", name]));
  execFileSync(SCRIPT, ["up", name, ...routers], { env: { ...process.env, PORTS: "8787" } });
  const { url } = await startServerWith(t, { prefix: inside("server"), listen: "0.0.0.0:8787", settings });
  return { demo: `${new URL(url).protocol}//${ADDRESS}/demo`, sides: ["a", "b"].map(inside) };
}

async function openInChromium(t, prefix, url) {
  const args = [`--unsafely-treat-insecure-origin-as-secure=http://${ADDRESS}`, "--ignore-certificate-errors"];
  return (await startBrowser(t, { prefix, args }))(url);
}

async function call(t, routers, path, { settings = [ON], browsers = [openInChromium, openInChromium] } = {}) {
  const { demo, sides } = await build(t, routers, settings);
  const [alice, bob] = await Promise.all(browsers.map((open, side) => open(t, sides[side], demo)));
  await bob.evaluate(enter, { codes: await alice.evaluate(enter, { camera: true }) });
  await bob.evaluate(echo);
  await bob.evaluate(addCamera);
  await Promise.all([alice, bob].map((page) => page.evaluate(awaitVideos, 1)));
  // ICE may try the relay first, and has settled by the time that video plays.
  assert.deepEqual([await alice.evaluate(echo), await bob.evaluate(echo)], [path, path]);
}

for (const [networks, routers, path] of [
  ["one LAN", ["cone", "same"], "direct"],
  ["two NATs that keep ports", ["cone", "cone"], "direct"],
  ["one of those and a symmetric NAT", ["cone", "symmetric"], "relayed"],
  ["two symmetric NATs", ["symmetric", "symmetric"], "relayed"],
  ["a network that blocks UDP", ["cone", "no-udp"], "relayed"],
]) {
  test(`Chromium carries data and video across ${networks}`, options, (t) => call(t, routers, path));
  test(`Firefox carries data and video across ${networks}`, options, (t) => call(t, routers, path, { browsers: [openInFirefox, openInFirefox] }));
}

test("Firefox calls Chromium through the relay", options, (t) =>
  call(t, ["symmetric", "symmetric"], "relayed", { browsers: [openInFirefox, openInChromium] }));

test("with TLS on the port, Chromium is relayed over it", options, (t) => {
  const [cert, key] = ["cert.pem", "key.pem"].map((file) => join(scratch(t), file));
  const request = "req -x509 -nodes -subj /CN=test -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(" ");
  execFileSync("openssl", [...request, "-keyout", key, "-out", cert], { stdio: "ignore" });
  return call(t, ["no-udp", "no-udp"], "relayed", { settings: [ON, `tls.cert=${cert}`, `tls.key=${key}`] });
});

test("PeerJS and y-webrtc cross two symmetric NATs through the relay", { ...options, timeout: 120_000 }, async (t) => {
  const { sides } = await build(t, ["symmetric", "symmetric"], [ON, "peerjs.enabled=true", "y_webrtc.enabled=true"]);
  const pages = await Promise.all(sides.map((side) => openWithClients((url) => openInChromium(t, side, url), `http://${ADDRESS}`)));
  const [[alice, bob], words] = [pages, ["a", "b"]];
  await Promise.all([alice.evaluate(startPeer, "alice"), bob.evaluate(startPeer, "bob")]);
  assert.equal((await alice.evaluate(sendData, "bob"))[1], "hello");
  assert.equal(await alice.evaluate(callPeer, "bob"), true);
  for (const [at, page] of pages.entries()) await page.evaluate(joinDocument, { room: "notes", password: "secret", word: words[at] });
  await Promise.all(pages.map((page) => page.waitForFunction(hasWords, words)));
});

async function useDemo(t, settings) {
  const { demo, sides } = await build(t, ["symmetric", "symmetric"], settings);
  const alice = await openInChromium(t, sides[0], demo);
  await alice.click("#host");
  await alice.waitForFunction(() => document.getElementById("link").value);
  await (await openInChromium(t, sides[1], await alice.inputValue("#link"))).click("#join");
  return alice;
}

test("the demo says that a call is relayed", options, async (t) => {
  await (await useDemo(t, [ON])).locator("#path").getByText("Relayed").waitFor();
});

test("without TURN, the demo says what the operator can do", options, async (t) => {
  const alice = await useDemo(t, []);
  await alice.locator("#advice").getByText("turn.enabled = true").waitFor({ timeout: 60_000 });
  await screenshot(alice, "demo-failed");
});
