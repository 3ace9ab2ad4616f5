// Real WebRTC through the signaling routes: in Chromium, and in Node.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { RTCPeerConnection } from "werift";
import { screenshot, startBrowser, startServer } from "./harness.js";
import { addCamera, awaitVideos, echo, enter } from "./peer.js";

test("two pages open a DataChannel through the demo and chat", async (t) => {
  const [{ url }, open] = await Promise.all([startServer(t), startBrowser(t)]);
  const alice = await open(`${url}/demo`);
  await alice.fill("#name", "Alice <b>&</b>");
  await screenshot(alice, "demo-lobby");
  await alice.click("#host");
  await alice.waitForFunction(() => document.getElementById("link").value);
  await screenshot(alice, "demo-invitation");

  const bob = await open(await alice.inputValue("#link"));
  await bob.getByText("Hosted by Alice <b>&</b>").waitFor();
  await bob.fill("#name", "Bob");
  const joinCode = await bob.inputValue("#join-code");
  await bob.fill("#join-code", joinCode === "000000" ? "000001" : "000000");
  await bob.click("#join");
  await bob.getByRole("alert").getByText("The join code is not right").waitFor();
  await bob.fill("#join-code", joinCode);
  await bob.click("#join");

  for (const [from, to, text] of [[alice, bob, "Can you hear me?"], [bob, alice, "<img src=x> Loud and clear."]]) {
    await from.fill("#message", text);
    await from.click("#send");
    assert.equal(await to.locator("#messages .peer").textContent(), text);
  }
  assert.deepEqual([await alice.textContent("#state"), await alice.textContent("#peer")], ["Connected", "Chat with Bob"]);
  await alice.locator("#path").getByText("Direct").waitFor();
  for (const page of [alice, bob]) await page.click("#camera");
  for (const page of [alice, bob]) await page.waitForFunction(() => document.getElementById("peer-video").getVideoPlaybackQuality().totalVideoFrames > 5);
  await screenshot(alice, "demo-chat");
  await bob.click("#camera");
  await alice.locator("#peer-video").waitFor({ state: "hidden" });
  await bob.click("#leave");
  await alice.locator("#state").getByText(/Disconnected|Failed/).waitFor();
});

test("tracks given at the start or added later arrive, even when both add one at once", async (t) => {
  const [{ url }, open] = await Promise.all([startServer(t), startBrowser(t)]);
  const pages = [await open(`${url}/demo`), await open(`${url}/demo`)];
  const codes = await pages[0].evaluate(enter, { camera: true });
  await pages[0].evaluate(addCamera);
  await pages[1].evaluate(enter, { codes, camera: true });
  await Promise.all([pages[0].evaluate(awaitVideos, 1), pages[1].evaluate(awaitVideos, 2)]);
  await Promise.all(pages.map((page) => page.evaluate(addCamera)));
  await Promise.all([pages[0].evaluate(awaitVideos, 2), pages[1].evaluate(awaitVideos, 3)]);
  assert.deepEqual(await pages[0].evaluate(() => window.kinds.sort()), ["audio", "audio", "video", "video"]);
});

test("a guest who comes after the room's and the credentials' first lifetimes is relayed, and the call outlasts its own", async (t) => {
  const settings = ["signaling.room_ttl_open_secs=8", "turn.credential_ttl_secs=8", "turn.nonce_ttl_secs=3"];
  const lifetimes = ["turn.allocation_ttl_secs=6", "turn.max_allocation_ttl_secs=6"];
  const [{ url }, open] = await Promise.all([startServer(t, ...settings, ...lifetimes), startBrowser(t)]);
  const [alice, bob, rtc] = [await open(`${url}/demo`), await open(`${url}/demo`), { iceTransportPolicy: "relay" }];
  const codes = await alice.evaluate(enter, { rtc });
  await sleep(11_000);
  await bob.evaluate(enter, { codes, rtc });
  assert.equal(await bob.evaluate(echo), "relayed");
  await sleep(14_000);
  assert.equal(await alice.evaluate(echo), "relayed");
});

// werift asks a public STUN server unless it is given another, so it gets a closed port on loopback.
const rtc = { iceServers: [{ urls: "stun:127.0.0.1:9" }], iceAdditionalHostAddresses: ["127.0.0.1"], iceUseIpv4: false, iceUseIpv6: false };

test("the same module connects two peers in Node", async (t) => {
  const server = await startServer(t);
  const { host, join } = await server.load("switchboard.js");
  const options = { server: server.url, RTCPeerConnection, rtc };
  const states = [];
  const hosted = await host({ ...options, name: "Alice", onState: (state) => states.push(state) });
  const joined = await join({ ...options, name: "Bob", code: hosted.code.toLowerCase(), joinCode: hosted.joinCode });
  t.after(() => [hosted, joined].forEach((room) => room.close()));
  const [alice, bob] = await Promise.all([hosted.channel, joined.channel]);
  const heard = new Promise((resolve) => bob.addEventListener("message", (event) => resolve(event.data)));
  alice.send("hello");
  assert.equal(await heard, "hello");
  assert.deepEqual(states, ["waiting", "connecting", "open"]);
});

test("a waiting host outlasts more failures of the network than a request is tried", async (t) => {
  const [server, realFetch] = [await startServer(t), fetch];
  const { host, join } = await server.load("switchboard.js");
  let failures = 0;
  t.mock.method(globalThis, "fetch", (url, options) =>
    /sinceVersion=[1-9]/.test(url) && failures++ < 6 ? Promise.reject(new TypeError("offline")) : realFetch(url, options),
  );
  const options = { server: server.url, RTCPeerConnection, rtc };
  const hosted = await host({ ...options, name: "Alice" });
  t.after(() => hosted.close());
  while (failures <= 6) await Promise.race([sleep(100), hosted.channel]);
  const joined = await join({ ...options, name: "Bob", code: hosted.code, joinCode: hosted.joinCode });
  t.after(() => joined.close());
  assert.equal((await hosted.channel).readyState, "open");
});

test("a room that nobody joins rejects with its reason", async (t) => {
  const server = await startServer(t, "signaling.room_ttl_open_secs=1", "signaling.room_max_age_secs=2");
  const { host, join } = await server.load("switchboard.js");
  const options = { server: server.url, RTCPeerConnection, rtc, name: "Alice" };
  await assert.rejects((await host(options)).channel, { name: "SwitchboardError", code: "expired" });
  await assert.rejects(join({ ...options, code: "AAAAAAAA", joinCode: "123456" }), { code: "not_found" });
});

test("a description that WebRTC refuses is a SwitchboardError too", async (t) => {
  const server = await startServer(t);
  const { host } = await server.load("switchboard.js");
  class Broken extends RTCPeerConnection {
    setLocalDescription = () => Promise.reject(new TypeError("no"));
  }
  const room = await host({ server: server.url, RTCPeerConnection: Broken, rtc, name: "Alice" });
  await fetch(`${server.url}/rooms/${room.code}/join`, { method: "POST", body: JSON.stringify({ name: "Bob", joinCode: room.joinCode }) });
  await assert.rejects(room.channel, { name: "SwitchboardError", code: "connection_failed" });
});
