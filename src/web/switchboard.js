// Connects two peers through a switchboard signaling room, with a data channel, audio and video.
//
//   const room = await host({ name: "Alice" });    // share room.code and room.joinCode
//   const channel = await room.channel;
//
//   const room = await join({ name: "Bob", code, joinCode });
//   const channel = await room.channel;
//
// It has no dependencies. Outside a browser, give it `server` and `RTCPeerConnection`.

/** @typedef {"waiting" | "connecting" | "open" | "closed" | "failed"} State */

/**
 * @typedef {object} Options
 * @property {string} name This peer's name: 1 to 64 characters.
 * @property {string | URL} [server] The server. By default, the one that this module came from.
 * @property {typeof RTCPeerConnection} [RTCPeerConnection] By default, the global one.
 * @property {RTCConfiguration} [rtc] Passed to the connection. Its `iceServers` replace the server's.
 * @property {RTCIceServer[]} [extraIceServers] Used beside the server's.
 * @property {MediaStream} [stream] Tracks to send from the start. `room.connection.addTrack` adds others at any time.
 * @property {(event: RTCTrackEvent) => void} [onTrack] Told of each track that the other peer sends.
 * @property {RTCDataChannelInit} [channel] The host's options for the channel.
 * @property {Record<string, string>} [headers] Sent on creating a room: a JWT or a Turnstile response.
 * @property {number} [timeoutMs] How long connecting may take once both peers are there. 30 s by default.
 * @property {(state: State) => void} [onState] Told of each change of state.
 */

/**
 * @typedef {object} Room
 * @property {string} code
 * @property {string} joinCode
 * @property {Promise<RTCDataChannel>} channel Resolves when it is open, or rejects with a SwitchboardError.
 * @property {RTCPeerConnection} connection Changes to its tracks are negotiated with the other peer.
 * @property {() => Promise<"direct" | "relayed" | undefined>} path How packets travel, once connected.
 * @property {() => void} close Gives up, or hangs up.
 */

/**
 * @typedef {object} Snapshot
 * @property {"open" | "joined" | "paired" | "closed"} status
 * @property {RTCSessionDescriptionInit | null} offer
 * @property {RTCSessionDescriptionInit | null} answer
 * @property {number} version
 * @property {number} updatedAt
 * @property {number} expiresAt
 */

/**
 * Why two peers found no path: no TURN server was known, this peer could not use it, the other
 * peer could not, or both could and yet nothing got through.
 * @typedef {"no_turn_server" | "turn_unreachable" | "peer_turn_unreachable" | "no_common_relay"} Diagnosis
 */

const WAIT_SECONDS = 25;
const ATTEMPTS = 5;
/** The channel on which connected peers renegotiate. Neither announces it, so applications never see it. */
const CONTROL_CHANNEL_ID = 255;

/** A refusal by the server, with its error code, or a failure to connect. */
export class SwitchboardError extends Error {
  /**
   * @param {string} code The server's, or `network`, `expired`, `closed` or `connection_failed`.
   * @param {string} message
   * @param {number} [retryAfterSec]
   */
  constructor(code, message, retryAfterSec) {
    super(message);
    this.name = "SwitchboardError";
    this.code = code;
    this.retryAfterSec = retryAfterSec;
    /** @type {Diagnosis | undefined} Set when the peers could not reach each other. */
    this.diagnosis = undefined;
  }
}

/**
 * Creates a room. It is kept open for a guest up to its maximum age, which is an hour by default.
 * @param {Options} options
 * @returns {Promise<Room>}
 */
export async function host(options) {
  const connection = newConnection(options);
  const created = await request(options, "", { body: { name: options.name }, headers: options.headers }).catch(abandon(connection));
  return connect(options, connection, "host", { ...created, token: created.ownerToken });
}

/**
 * Joins a room. The join code works once.
 * @param {Options & { code: string, joinCode: string }} options
 * @returns {Promise<Room>}
 */
export async function join(options) {
  const connection = newConnection(options);
  const { name, joinCode } = options;
  const code = options.code.replace(/\s/g, "").toUpperCase();
  const joined = await request(options, `/${encodeURIComponent(code)}/join`, { body: { name, joinCode } }).catch(abandon(connection));
  return connect(options, connection, "guest", { ...joined, code, joinCode, token: joined.guestToken });
}

/**
 * Says who is hosting a room that can still be joined.
 * @param {string} code
 * @param {Pick<Options, "server">} [options]
 * @returns {Promise<{ hostUserName: string, expiresAt: number }>}
 */
export function lookUp(code, options = {}) {
  return request(options, `/${encodeURIComponent(code.replace(/\s/g, ""))}/public`, {});
}

/** @param {Options} options */
function newConnection(options) {
  const Connection = options.RTCPeerConnection ?? globalThis.RTCPeerConnection;
  if (!Connection) throw new TypeError("There is no RTCPeerConnection here: pass one as an option");
  // With one transport for all tracks, a later track needs no new path, and a peer needs few candidates.
  const iceServers = options.rtc?.iceServers ?? options.extraIceServers ?? [];
  const connection = new Connection({ bundlePolicy: "max-bundle", ...options.rtc, iceServers });
  const { stream, onTrack } = options;
  stream?.getTracks().forEach((track) => connection.addTrack(track, stream));
  if (onTrack) connection.addEventListener("track", onTrack);
  return connection;
}

/**
 * Has the connection use the server's ICE servers, unless the application gave its own. Says whether it does.
 * @param {RTCPeerConnection} connection
 * @param {Options} options
 * @param {RTCIceServer[]} [offered]
 */
function useIceServers(connection, options, offered) {
  if (options.rtc?.iceServers || !offered?.length) return false;
  connection.setConfiguration({ ...connection.getConfiguration(), iceServers: [...offered, ...(options.extraIceServers ?? [])] });
  return true;
}

/**
 * @param {RTCPeerConnection} connection
 * @returns {(error: unknown) => never}
 */
function abandon(connection) {
  return (error) => {
    connection.close();
    throw error;
  };
}

/**
 * @param {Pick<Options, "server">} options
 * @param {string} path What follows `/rooms`.
 * @param {{ body?: object, headers?: Record<string, string>, signal?: AbortSignal }} init A body makes it a POST.
 * @returns {Promise<any>}
 */
async function request({ server }, path, { body, headers, signal }) {
  const base = server ? `${String(server).replace(/\/$/, "")}/` : import.meta.url;
  if (!/^https?:/.test(base)) throw new TypeError("Pass the server's URL as the `server` option");
  const response = await fetch(new URL(`rooms${path}`, base), {
    method: body ? "POST" : "GET",
    headers: { ...(body && { "Content-Type": "application/json" }), ...headers },
    body: body && JSON.stringify(body),
    signal,
  }).catch(() => undefined);
  if (response?.status === 204) return undefined;
  const reply = await response?.json().catch(() => undefined);
  if (response?.ok && reply) return reply;
  if (reply?.error) throw new SwitchboardError(reply.error.code, reply.error.message, reply.error.retryAfterSec);
  throw new SwitchboardError("network", "The signaling server cannot be reached", 1);
}

/**
 * Calls a room's routes until `signal` aborts. These are all safe to repeat, so passing faults are retried.
 * @param {Options} options
 * @param {string} code
 * @param {string} token
 * @param {AbortSignal} [signal]
 * @returns {(path: string, body?: object) => Promise<any>}
 */
function roomClient(options, code, token, signal) {
  return async (path, body) => {
    for (let attempt = 1; ; attempt++) {
      try {
        return await request(options, `/${code}${path}`, { body, headers: { "X-Access-Token": token }, signal });
      } catch (error) {
        if (!(error instanceof SwitchboardError) || signal?.aborted) throw error;
        if (error.code === "not_found") throw new SwitchboardError("expired", "The room has expired");
        // The answer got through, and only its reply was lost.
        if (error.code === "already_paired" && attempt > 1) return undefined;
        const seconds = error.retryAfterSec;
        if (!signal || !seconds || attempt === ATTEMPTS) throw error;
        await new Promise((resume) => setTimeout(resume, seconds * 1000));
      }
    }
  };
}

/** @typedef {ReturnType<typeof roomClient>} Call */

/**
 * Waits until the room is as wanted.
 * @param {Call} call
 * @param {(room: Snapshot) => unknown} isWanted
 * @param {() => Promise<unknown>} [keepAlive] Called whenever a third of the room's lifetime passes unchanged.
 * @returns {Promise<Snapshot>}
 */
async function watch(call, isWanted, keepAlive) {
  // The server's long poll keeps time, because a background tab's timers are slowed to one a minute.
  for (let version = 0, wait = WAIT_SECONDS, expiresAt = 0; ; ) {
    try {
      /** @type {Snapshot} */
      const room = await call(`?wait=${wait}&sinceVersion=${version}`);
      if (room.status === "closed") throw new SwitchboardError("closed", "The host closed the room");
      if (isWanted(room)) return room;
      const lifetime = room.expiresAt - room.updatedAt;
      if (keepAlive && version === 0) wait = Math.min(wait, lifetime / 3000);
      if (room.version === version) await keepAlive?.();
      expiresAt = Date.now() + lifetime;
      version = room.version;
    } catch (error) {
      // A waiting host may be offline for as long as its room can live.
      if (!(keepAlive && error instanceof SwitchboardError && error.code === "network" && Date.now() < expiresAt)) throw error;
    }
  }
}

/**
 * The host's half of the first exchange. It gathers no candidates until the guest is there, so they
 * are fresh however late that is, and a waiting host holds nothing on a TURN server.
 * @param {RTCPeerConnection} connection
 * @param {Call} call
 * @param {() => Promise<void>} onGuest
 */
async function offerTo(connection, call, onGuest) {
  const offer = await connection.createOffer();
  const publish = () => call("/offer", { type: offer.type, sdp: offer.sdp });
  await publish();
  // Posting the offer again renews the room. The guest may have answered just before.
  const renew = () => publish().catch((error) => error.code === "already_paired" || Promise.reject(error));
  const joined = await watch(call, (room) => room.status !== "open", renew);
  await onGuest();
  await connection.setLocalDescription(offer);
  const { answer } = joined.answer ? joined : await watch(call, (room) => room.answer);
  await connection.setRemoteDescription(/** @type {RTCSessionDescriptionInit} */ (answer));
}

/**
 * The guest's half of the first exchange.
 * @param {RTCPeerConnection} connection
 * @param {Call} call
 */
async function answerTo(connection, call) {
  const { offer } = await watch(call, (room) => room.offer);
  await connection.setRemoteDescription(/** @type {RTCSessionDescriptionInit} */ (offer));
  const answer = await connection.createAnswer();
  await connection.setLocalDescription(answer);
  await call("/answer", { type: answer.type, sdp: answer.sdp });
}

/**
 * Hands over the other peer's candidates until it is stopped or the room closes.
 * @param {Call} call
 * @param {(candidate: RTCIceCandidateInit) => Promise<void>} add
 */
async function followCandidates(call, add) {
  for (let since = 0; ; ) {
    /** @type {{ items: RTCIceCandidateInit[], lastSeq: number }} */
    const { items, lastSeq } = await call(`/candidates?wait=${WAIT_SECONDS}&since=${since}`);
    if (items.length === 0 && (await call("")).status === "closed") return;
    since = lastSeq;
    for (const item of items) await add(item);
  }
}

/**
 * Negotiates every change after the first exchange, between the peers alone: a room takes only one
 * answer. The guest offers only when the host gives it the turn, so two offers never cross.
 * @param {RTCPeerConnection} connection
 * @param {"host" | "guest"} role
 * @param {(candidate: RTCIceCandidateInit) => Promise<void>} addCandidate
 * @param {(error: unknown) => void} onError
 * @returns {(candidate: RTCIceCandidateInit) => void} Sends a candidate that is too late for the room.
 */
function renegotiate(connection, role, addCandidate, onError) {
  /** @typedef {{ turn?: "wanted" | "given", description?: RTCSessionDescriptionInit, candidate?: RTCIceCandidateInit }} Message */
  const control = connection.createDataChannel("switchboard-control", { negotiated: true, id: CONTROL_CHANNEL_ID });
  const opened = new Promise((resolve) => control.addEventListener("open", resolve));
  /** @param {Message} message */
  const send = (message) => opened.then(() => control.readyState === "open" && control.send(JSON.stringify(message)));
  /** @param {RTCSessionDescriptionInit} description */
  const describe = async (description) => {
    await connection.setLocalDescription(description);
    await send({ description: { type: description.type, sdp: description.sdp } });
  };
  const offer = async () => describe(await connection.createOffer());

  let [exchanges, inbox, endExchange] = [opened, opened, () => {}];
  /** @param {() => Promise<unknown>} start Runs once the host's earlier exchanges have ended. */
  const exchange = (start) => {
    const run = () => new Promise((resolve) => ((endExchange = () => resolve(undefined)), start().catch(onError)));
    exchanges = exchanges.then(run);
  };
  /** @param {Message} message */
  const receive = async ({ turn, description, candidate }) => {
    if (turn === "wanted") exchange(() => send({ turn: "given" }));
    if (turn === "given") await offer();
    if (candidate) await addCandidate(candidate);
    if (!description) return;
    await connection.setRemoteDescription(description);
    if (description.type === "offer") await describe(await connection.createAnswer());
    endExchange();
  };
  control.addEventListener("message", ({ data }) => (inbox = inbox.then(() => receive(JSON.parse(data))).catch(onError)));
  // What the first exchange leaves out, the browser asks for again when that is over.
  connection.addEventListener("negotiationneeded", () => {
    if (connection.remoteDescription) role === "host" ? exchange(offer) : send({ turn: "wanted" });
  });
  return (candidate) => send({ candidate });
}

/**
 * @param {RTCPeerConnection} connection
 * @returns {Promise<"direct" | "relayed" | undefined>}
 */
async function pathOf(connection) {
  const stats = new Map();
  (await connection.getStats()).forEach((entry) => stats.set(entry.id, entry));
  // Firefox marks the pair, and others name it in the transport.
  const chosen = [...stats.values()].find((entry) => entry.selectedCandidatePairId || entry.selected);
  const pair = stats.get(chosen?.selectedCandidatePairId) ?? chosen;
  if (!pair) return undefined;
  const ends = [stats.get(pair.localCandidateId), stats.get(pair.remoteCandidateId)];
  // A relayed address that is seen before it is signaled counts as peer-reflexive.
  return ends.some((end) => end?.candidateType === "relay" || end?.relayProtocol) ? "relayed" : "direct";
}

/**
 * @param {RTCPeerConnection} connection
 * @param {{ own: boolean, peer: boolean }} hasRelay Who has had a relayed candidate.
 */
function unreachable(connection, hasRelay) {
  const error = new SwitchboardError("connection_failed", "The peers could not reach each other");
  const urls = (connection.getConfiguration().iceServers ?? []).flatMap((server) => server.urls);
  if (!urls.some((url) => url.startsWith("turn"))) error.diagnosis = "no_turn_server";
  else if (!hasRelay.own) error.diagnosis = "turn_unreachable";
  else error.diagnosis = hasRelay.peer ? "no_common_relay" : "peer_turn_unreachable";
  return error;
}

/**
 * @param {Options} options
 * @param {RTCPeerConnection} connection
 * @param {"host" | "guest"} role
 * @param {{ code: string, joinCode: string, token: string, iceServers?: RTCIceServer[] }} entry
 * @returns {Room}
 */
function connect(options, connection, role, { code, joinCode, token, iceServers }) {
  const usesServers = useIceServers(connection, options, iceServers);
  const hasRelay = { own: false, peer: false };
  const signaling = new AbortController();
  const call = roomClient(options, code, token, signaling.signal);
  /** @type {State | undefined} */
  let state;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  let deadline;
  /** @type {{ resolve(channel: RTCDataChannel): void, reject(error: unknown): void }} */
  let settle;
  /** @type {Promise<RTCDataChannel>} */
  const channel = new Promise((resolve, reject) => (settle = { resolve, reject }));
  // Someone who closes a room need not also be waiting for its channel.
  channel.catch(() => {});

  /** @param {State} next */
  const enter = (next) => {
    if (next === state || state === "closed" || state === "failed") return;
    state = next;
    if (next === "connecting") {
      deadline = setTimeout(() => fail(unreachable(connection, hasRelay)), options.timeoutMs ?? 30_000);
    } else if (next !== "waiting" && !signaling.signal.aborted) {
      clearTimeout(deadline);
      signaling.abort();
      // The room would expire by itself.
      if (role === "host") roomClient(options, code, token)("/close", {}).catch(() => {});
    }
    if (next === "closed" || next === "failed") connection.close();
    options.onState?.(next);
  };
  /** @param {unknown} error */
  const fail = (error) => {
    const isOurs = error instanceof SwitchboardError;
    settle.reject(isOurs ? error : new SwitchboardError("connection_failed", String(error)));
    enter("failed");
  };
  const close = () => {
    settle.reject(new SwitchboardError("closed", "The connection was closed"));
    enter("closed");
  };
  /** @param {RTCDataChannel} opening */
  const adopt = (opening) => {
    const opened = () => {
      settle.resolve(opening);
      enter("open");
    };
    opening.addEventListener("open", opened);
    opening.addEventListener("close", close);
    if (opening.readyState === "open") opened();
  };

  /** @param {RTCIceCandidateInit} found */
  const addCandidate = async (found) => {
    hasRelay.peer ||= isRelayed(found);
    // One candidate that this side cannot use is no reason to give up on the others.
    if (found.candidate) await connection.addIceCandidate(found).catch(() => {});
  };
  const onGuest = async () => {
    enter("connecting");
    if (usesServers) useIceServers(connection, options, (await call("/ice-servers")).iceServers);
  };

  connection.addEventListener("connectionstatechange", () => connection.connectionState === "failed" && fail(unreachable(connection, hasRelay)));
  if (role === "host") adopt(connection.createDataChannel("switchboard", options.channel));
  else connection.addEventListener("datachannel", (event) => adopt(event.channel));
  const sendLateCandidate = renegotiate(connection, role, addCandidate, fail);
  connection.addEventListener("icecandidate", ({ candidate: found }) => {
    if (!found) return;
    const { candidate, sdpMid, sdpMLineIndex, usernameFragment } = found;
    const plain = { candidate, sdpMid, sdpMLineIndex, usernameFragment };
    hasRelay.own ||= isRelayed(plain);
    if (signaling.signal.aborted) sendLateCandidate(plain);
    // Another candidate may do, and the deadline catches the case where none does.
    else call("/candidate", plain).catch(() => {});
  });

  enter(role === "host" ? "waiting" : "connecting");
  (role === "host" ? offerTo(connection, call, onGuest) : answerTo(connection, call))
    .then(() => followCandidates(call, addCandidate))
    .catch((error) => signaling.signal.aborted || fail(error));
  return { code, joinCode, channel, connection, path: () => pathOf(connection), close };
}

/** @param {RTCIceCandidateInit} candidate */
function isRelayed({ candidate = "" }) {
  return candidate.includes(" typ relay");
}
