// PeerJS's and y-webrtc's own clients, unchanged, in Chromium. Each page has a browser context of its own,
// so y-webrtc cannot sync them through a BroadcastChannel.

import assert from "node:assert/strict";
import { test } from "node:test";
import { callPeer, hasWords, joinDocument, openWithClients, sendData, startPeer } from "./clients.js";
import { startBrowser, startServer } from "./harness.js";

async function openPages(t, count) {
  const [{ url }, open] = [await startServer(t), await startBrowser(t)];
  return Promise.all(Array.from({ length: count }, () => openWithClients(open, url)));
}

test("PeerJS carries data and video, and reports a taken id and an absent peer", { timeout: 120_000 }, async (t) => {
  const [alice, bob, rival] = await openPages(t, 3);
  assert.match(await alice.evaluate(startPeer), /^[0-9a-f-]{36}$/);
  assert.equal(await bob.evaluate(startPeer, "bob smith"), "bob smith");
  assert.equal(await rival.evaluate(startPeer, "bob smith"), "unavailable-id");
  assert.deepEqual(await alice.evaluate(sendData, "bob smith"), [{ from: "é" }, "hello"]);
  await alice.evaluate(callPeer, "bob smith");
  assert.equal(await alice.evaluate(sendData, "nobody"), "peer-unavailable");
});

for (const password of [null, "a room password"]) {
  test(`three pages share a Yjs document ${password ? "with" : "without"} a password`, async (t) => {
    const [pages, words] = [await openPages(t, 3), ["a", "b", "c"]];
    for (const [at, page] of pages.entries()) {
      await page.evaluate(joinDocument, { room: "notes", password, word: words[at] });
      await Promise.all(pages.slice(0, at + 1).map((joined) => joined.waitForFunction(hasWords, words.slice(0, at + 1))));
    }
  });
}
