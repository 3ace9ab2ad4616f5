// The demo page: host or join a room, chat over its channel, and make a video call.

import { SwitchboardError, host, join, lookUp } from "../switchboard.js";

/** @typedef {import("../switchboard.js").Room} Room */
/** @typedef {import("../switchboard.js").State} State */

/** @type {Record<State, string>} */
const LABELS = {
  waiting: "Waiting for a guest",
  connecting: "Connecting",
  open: "Connected",
  closed: "Disconnected",
  failed: "Failed",
};

/** @type {Record<import("../switchboard.js").Diagnosis, string>} */
const ADVICE = {
  no_turn_server:
    "These networks need a relay, and the server offered none. Its operator can set turn.enabled = true, and behind a proxy also turn.urls.",
  turn_unreachable:
    "This browser could not use the relay. The operator should open the server's port for both UDP and TCP, and check turn.urls. " +
    "On a network that allows only the web, the port must be 443.",
  peer_turn_unreachable:
    "The other browser could not use the relay. Its network may allow only the web: the operator can serve TLS on port 443.",
  no_common_relay:
    "Both browsers reached a relay, but not the same one. In a cluster, the operator should list two or three nodes in turn.urls.",
};
const PATH_EVERY_MS = 1000;

/** @param {string} id */
const element = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
/** @param {"own" | "peer"} side */
const video = (side) => /** @type {HTMLVideoElement} */ (document.getElementById(`${side}-video`));

/** @type {Room | undefined} */
let room;
/** @type {RTCDataChannel | undefined} */
let channel;

/** @param {State} state */
function show(state) {
  const isOver = state === "closed" || state === "failed";
  element("state").textContent = LABELS[state];
  element("state").dataset.state = state;
  element("lobby").hidden = !isOver;
  element("invitation").hidden = state !== "waiting";
  // A finished conversation stays on the page until the next begins.
  element("chat").hidden = state !== "open" && !(isOver && element("messages").hasChildNodes());
  for (const id of ["message", "send", "camera", "leave"]) element(id).disabled = state !== "open";
  if (isOver) for (const side of /** @type {const} */ (["own", "peer"])) play(side, null);
}

/**
 * Shows a stream, or none. This page's own camera is turned off when it is no longer shown.
 * @param {"own" | "peer"} side
 * @param {MediaStream | null} stream
 */
function play(side, stream) {
  if (side === "own") {
    /** @type {MediaStream | null} */ (video(side).srcObject)?.getTracks().forEach((track) => track.stop());
    element("camera").textContent = stream ? "Stop video" : "Start video";
  }
  video(side).srcObject = stream;
  video(side).hidden = !stream;
}

/** @param {RTCTrackEvent} event */
function showTrack({ streams: [stream] }) {
  stream.onremovetrack = () => stream.getTracks().length === 0 && play("peer", null);
  if (video("peer").srcObject !== stream) play("peer", stream);
}

async function toggleCamera() {
  const connection = room?.connection;
  if (!connection) return;
  if (video("own").srcObject) {
    connection.getSenders().forEach((sender) => connection.removeTrack(sender));
    return play("own", null);
  }
  if (!navigator.mediaDevices) throw new Error("Browsers allow the camera only over HTTPS, or on localhost.");
  const stream = await navigator.mediaDevices.getUserMedia({ video: true, audio: true });
  play("own", stream);
  // The call may have ended while the browser was asking.
  if (connection.signalingState === "closed") return play("own", null);
  stream.getTracks().forEach((track) => connection.addTrack(track, stream));
}

/** The path can change during a call. */
async function showPath() {
  const path = channel?.readyState === "open" ? await room?.path().catch(() => undefined) : undefined;
  element("path").hidden = !path;
  element("path").textContent = path === "relayed" ? "Relayed" : "Direct";
}

/** @param {unknown} [error] */
function report(error) {
  element("error").hidden = !error;
  element("error").textContent = error instanceof Error ? error.message : "";
  const diagnosis = error instanceof SwitchboardError ? error.diagnosis : undefined;
  element("advice").hidden = !diagnosis;
  element("advice").textContent = diagnosis ? ADVICE[diagnosis] : "";
}

/**
 * @param {"own" | "peer"} side
 * @param {string} text
 */
function append(side, text) {
  const item = document.createElement("li");
  item.className = side;
  item.textContent = text;
  element("messages").append(item);
  item.scrollIntoView({ block: "nearest" });
}

/** @param {MessageEvent<string>} event */
function receive(event) {
  const { name, text } = JSON.parse(event.data);
  if (typeof name === "string") element("peer").textContent = `Chat with ${name.slice(0, 64)}`;
  if (typeof text === "string") append("peer", text);
}

/** @param {(options: import("../switchboard.js").Options) => Promise<Room>} enter */
async function start(enter) {
  report();
  element("messages").replaceChildren();
  for (const id of ["host", "join"]) element(id).disabled = true;
  let entered = false;
  try {
    const name = element("name").value.trim() || "Anonymous";
    /** @type {string[]} */
    const stun = await fetch("demo/stun.json").then((reply) => reply.json());
    room = await enter({ name, extraIceServers: stun.map((urls) => ({ urls })), onState: show, onTrack: showTrack });
    entered = true;
    element("shown-room-code").textContent = room.code;
    element("shown-join-code").textContent = room.joinCode;
    // In the fragment, the codes reach no server's log.
    element("link").value = new URL(`#${room.code}-${room.joinCode}`, location.href).href;
    channel = await room.channel;
    channel.addEventListener("message", receive);
    channel.send(JSON.stringify({ name }));
    element("message").focus();
    showPath();
  } catch (error) {
    // Leaving on purpose is no error.
    if (room || !entered) report(error);
  } finally {
    for (const id of ["host", "join"]) element(id).disabled = false;
  }
}

async function showHost() {
  const found = await lookUp(element("room-code").value).catch(() => undefined);
  element("hosted-by").hidden = !found;
  element("hosted-by").textContent = found ? `Hosted by ${found.hostUserName}` : "";
}

function followLink() {
  const [code, joinCode] = location.hash.slice(1).split("-");
  if (!code || !joinCode) return;
  element("room-code").value = code;
  element("join-code").value = joinCode;
  history.replaceState(null, "", location.pathname);
  element("join").focus();
  showHost();
}

/**
 * @param {string} id
 * @param {() => void} action
 */
function onSubmit(id, action) {
  element(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

function leave() {
  room?.close();
  room = undefined;
}

onSubmit("host-form", () => start(host));
onSubmit("join-form", () => start((options) => join({ ...options, code: element("room-code").value, joinCode: element("join-code").value })));
onSubmit("send-form", () => {
  const text = element("message").value;
  channel?.send(JSON.stringify({ text }));
  append("own", text);
  element("message").value = "";
});
element("copy").addEventListener("click", () => {
  element("link").select();
  navigator.clipboard?.writeText(element("link").value).catch(report);
});
element("camera").addEventListener("click", async () => {
  report();
  element("camera").disabled = true;
  await toggleCamera().catch(report);
  element("camera").disabled = channel?.readyState !== "open";
});
element("room-code").addEventListener("change", showHost);
element("cancel").addEventListener("click", leave);
element("leave").addEventListener("click", leave);
addEventListener("pagehide", leave);
addEventListener("hashchange", followLink);
setInterval(showPath, PATH_EVERY_MS);
followLink();
