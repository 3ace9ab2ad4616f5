// The published PeerJS and y-webrtc clients, and what a page does with them.

import { buildSync } from "esbuild";

const entry = `
  import { Peer } from "peerjs";
  import { WebrtcProvider } from "y-webrtc";
  import { Doc } from "yjs";
  Object.assign(globalThis, { Peer, WebrtcProvider, Doc });`;
const bundle = buildSync({ stdin: { contents: entry, resolveDir: import.meta.dirname }, bundle: true, write: false }).outputFiles[0].text;

/** Opens a page of the server's own origin that has both clients. */
export async function openWithClients(open, origin) {
  const page = await open(`${origin}/healthz`);
  await page.evaluate(bundle);
  return page;
}

// The rest run in a page. Each passes the server's ICE servers, in place of the clients' default STUN hosts.

/** Starts a peer that echoes data and answers calls, and gives its id. */
export async function startPeer(id) {
  const config = await (await fetch("/v1/ice-servers")).json();
  const options = { host: location.hostname, port: Number(location.port), config };
  const peer = (globalThis.peer = id ? new globalThis.Peer(id, options) : new globalThis.Peer(options));
  peer.on("connection", (link) => link.on("data", (data) => link.send([link.metadata, data])));
  peer.on("call", async (call) => call.answer(await navigator.mediaDevices.getUserMedia({ video: true })));
  return new Promise((resolve) => peer.on("open", resolve).on("error", (error) => resolve(error.type)));
}

/** Gives the other peer's echo, or the type of the error. */
export function sendData(id) {
  const link = globalThis.peer.connect(id, { metadata: { from: "é" } });
  link.on("open", () => link.send("hello"));
  return new Promise((resolve) => {
    link.on("data", resolve);
    globalThis.peer.on("error", (error) => resolve(error.type));
  });
}

/** Calls a peer, waits for a frame of its video, and says whether the path is relayed. */
export async function callPeer(id) {
  const call = globalThis.peer.call(id, await navigator.mediaDevices.getUserMedia({ video: true }));
  const video = Object.assign(document.createElement("video"), { muted: true, autoplay: true });
  document.body.append(video);
  video.srcObject = await new Promise((resolve) => call.on("stream", resolve));
  await new Promise((resolve) => video.requestVideoFrameCallback(resolve));
  const { local, remote } = call.peerConnection.getReceivers()[0].transport.iceTransport.getSelectedCandidatePair();
  return [local.type, remote.type].includes("relay");
}

/**
 * Joins a Yjs room, writes a word into its document, and waits until it has announced itself.
 * Two clients that hear each other's announcement both make an offer, and may then never connect, on any server.
 */
export async function joinDocument({ room, password, word }) {
  const config = await (await fetch("/v1/ice-servers")).json();
  const doc = new globalThis.Doc();
  const provider = new globalThis.WebrtcProvider(room, doc, { signaling: [`ws://${location.host}/y-webrtc`], password, peerOpts: { config } });
  globalThis.words = doc.getArray("words");
  globalThis.words.push([word]);
  await new Promise((resolve) => provider.signalingConns[0].on("message", ({ type }) => type === "publish" && resolve()));
}

export const hasWords = (words) => String(globalThis.words.toArray().sort()) === String(words);
