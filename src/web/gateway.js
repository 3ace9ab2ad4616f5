// A client for switchboard's MLS gateway. It reconnects, resumes its session, retries sends, and
// hands over each event once, in order.
//
//   const gateway = new Gateway({ authToken, deviceId: "laptop", onMembership });
//   await gateway.create("c", ["bob"]);
//   gateway.subscribe("c", (event) => console.log(event.sender_user_id, event.bytes));
//   await gateway.send("c", ciphertext);
//
// It is one file with no dependencies, so that it can be copied. Outside a browser, give it `server`, and `WebSocket`
// if there is none.

/** @typedef {"connecting" | "ready" | "closed"} State */
/** @typedef {"owner" | "admin" | "member"} Role */
/** @typedef {string | Uint8Array} Payload Bytes travel as base64. */
/** @typedef {{ user_id: string, status: "online" | "offline", expires_at: number, last_seen_bucket: string }} Presence */
/** @typedef {{ user_id: string, session_token: string, resume_token: string, expires_at: number, epoch: string }} Session */
/** @typedef {{ t: string, id?: string | number, body?: any }} Frame */

/**
 * @typedef {object} ConversationEvent
 * @property {string} conv_id
 * @property {number} seq
 * @property {string} msg_id
 * @property {string} env
 * @property {Uint8Array} bytes `env`, decoded from base64. Reading it throws if `env` is other text.
 * @property {string} [sender_user_id] Absent from messages that the first release stored.
 * @property {string} sender_device_id
 */

/**
 * @typedef {{
 *   conv_id: string, role: Role, display_name: string, title: string, created_at_ms: number, home_gateway: string,
 *   member_count: number, members?: string[], earliest_seq: number, latest_seq: number, latest_ts_ms: number | null,
 *   last_read_seq: number | null, unread_count: number,
 *   label: string, pinned: boolean, pinned_at_ms: number, muted: boolean, archived: boolean,
 * }} Conversation
 * @typedef {{
 *   session_id: string, device_id: string, is_current: boolean, client_label: string,
 *   created_at_ms: number, last_seen_at_ms: number, expires_at_ms: number,
 * }} SessionInfo
 */

/**
 * @typedef {object} Options
 * @property {string | (() => string | Promise<string>)} authToken Asked for whenever a session cannot be resumed.
 * @property {string} deviceId
 * @property {string} [clientLabel] Names this client in the list of sessions.
 * @property {string | URL} [server] By default, the server that this module came from.
 * @property {typeof WebSocket} [WebSocket] By default, the global one.
 * @property {string} [epoch] The session's epoch when the application last ran.
 * @property {(epoch: string) => void} [onEpoch] The server has been restored from a backup. Its newest messages may be gone,
 *   and their `seq` used again. Each subscription goes back to the device's cursor, so some events may come twice.
 * @property {(state: State) => void} [onState]
 * @property {(convId: string, role: Role | null) => void} [onMembership] Told of each conversation that the user is in, and
 *   then of each change, even one that came while the client was disconnected. `null` means that they are out.
 * @property {() => void} [onSignedOut] If this is given, the client closes when the server ends its session while it is
 *   connected. Otherwise it starts another with `authToken`.
 * @property {(update: Presence) => void} [onPresence]
 * @property {(error: unknown, convId?: string) => void} [onError] Told why a subscription ended, or the client, and of
 *   each message that is skipped because the server has lost it.
 */

/**
 * @typedef {object} Subscription
 * @property {(event: ConversationEvent) => unknown} handler
 * @property {boolean} hasStarted
 * @property {boolean} skipsDeleted It was given no start, and has had no event yet.
 * @property {number} [nextSeq]
 */

/** @typedef {{ frame: Frame, resolve(seq: number): void, reject(error: unknown): void }} Outgoing */

const SILENCE_MS = 30_000;
const LONGEST_PAUSE_MS = 10_000;
/** Renewals are at most this far apart, in case the device's clock is wrong. */
const RENEW_WITHIN_MS = 20 * 60_000;
const PASSING_FAULTS = ["unavailable", "rate_limited"];

/** An error from the gateway. */
export class GatewayError extends Error {
  /** @param {{ code: string, message: string, reason?: string, retry_after_secs?: number, earliest_seq?: number, latest_seq?: number, seq?: number, next_seq?: number }} body */
  constructor(body) {
    super(body.message);
    this.name = "GatewayError";
    this.code = body.code;
    /** `exists`, when a conversation's id is taken. */
    this.reason = body.reason;
    this.retryAfterSecs = body.retry_after_secs;
    /** With `replay_window_exceeded`: where a subscription can still start. */
    this.earliestSeq = body.earliest_seq;
    this.latestSeq = body.latest_seq;
    /** With `internal_error`: the message that cannot be read, and the next that perhaps can. */
    this.seq = body.seq;
    this.nextSeq = body.next_seq;
  }
}

export class Gateway {
  #options;
  #base;
  /** @type {State} */
  #state = "connecting";
  /** @type {WebSocket | undefined} */
  #socket;
  /** @type {Session | undefined} */
  #session;
  /** @type {string | undefined} */
  #epoch;
  #failures = 0;
  #sends = 0;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #timer;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #renewalTimer;
  /** A resume token works once, so a new socket waits for a renewal that is under way. */
  #renewal = Promise.resolve();
  /** What `onMembership` has been told.
   * @type {Map<string, Role>} */
  #roles = new Map();
  /** The conversations with a membership event since the list was asked for, which is thus newer than the list.
   * @type {Set<string>} */
  #changedSinceListing = new Set();
  /** @type {Map<string, Subscription>} */
  #subscriptions = new Map();
  /** Each conversation's first event that no handler has had. The server goes on sending after a
   * subscription has ended here, so the next one cannot take what comes first for its start.
   * @type {Map<string, number>} */
  #unhandled = new Map();
  /** Settles when a conversation's handlers so far have finished, those of ended subscriptions too.
   * @type {Map<string, Promise<void>>} */
  #handled = new Map();
  /** Each conversation's last acknowledgement, which a dropped connection may have lost.
   * @type {Map<string, number>} */
  #acknowledged = new Map();
  /** Each conversation's unacknowledged sends. Only the first is in flight, so a retry cannot reorder them.
   * @type {Map<string, Outgoing[]>} */
  #outbox = new Map();
  /** @type {{ resolve(session: Session): void, reject(error: unknown): void }[]} */
  #awaitingSession = [];

  /** @param {Options} options */
  constructor(options) {
    this.#options = options;
    this.#epoch = options.epoch;
    this.#base = options.server ? `${String(options.server).replace(/\/$/, "")}/` : import.meta.url;
    if (!/^https?:/.test(this.#base)) throw new TypeError("Pass the server's URL as the `server` option");
    this.#connect();
  }

  /**
   * Calls `handler` for each event, waiting for it each time, and then moves the device's cursor.
   * If it throws, the subscription ends, and that event is the first that the next one gets.
   * @param {string} convId
   * @param {Subscription["handler"]} handler
   * @param {{ fromSeq?: number }} [options] By default it starts where the last one ended, or at the device's cursor.
   *   If the messages there have been deleted, `onError` is told, and it starts at the oldest that is kept.
   * @returns {() => void} Stops the calls.
   */
  subscribe(convId, handler, { fromSeq } = {}) {
    /** @type {Subscription} */
    const subscription = { handler, hasStarted: false, skipsDeleted: fromSeq === undefined };
    this.#subscriptions.set(convId, subscription);
    this.#start(convId, subscription, () => fromSeq !== undefined && this.#unhandled.set(convId, Math.max(1, fromSeq)));
    return () => this.#subscriptions.get(convId) === subscription && this.#subscriptions.delete(convId);
  }

  /**
   * Sends an envelope, exactly once however often the connection drops.
   * @param {string} convId
   * @param {Payload} payload
   * @param {string} [msgId]
   * @returns {Promise<number>} Its `seq`, once it is on the server's disk.
   */
  send(convId, payload, msgId = crypto.getRandomValues(new BigUint64Array(2)).join("-")) {
    return new Promise((resolve, reject) => {
      if (this.#state === "closed") return reject(closed());
      const env = toText(payload);
      // The server could not parse such a frame, and so could not say which send it refused.
      if ([convId, env, msgId].some((text) => /\p{Surrogate}/u.test(text))) return reject(invalid("The text is not valid Unicode"));
      const frame = { t: "conv.send", id: ++this.#sends, body: { conv_id: convId, msg_id: msgId, env } };
      const queue = this.#outbox.get(convId) ?? [];
      this.#outbox.set(convId, queue);
      if (queue.push({ frame, resolve, reject }) === 1) this.#write(frame);
    });
  }

  /**
   * Calls one of the gateway's HTTP routes in this session: a POST if there is a body.
   * @param {string} path
   * @param {object} [body]
   * @returns {Promise<any>}
   */
  async request(path, body) {
    const { session_token } = await this.session();
    return this.#fetch(path, { headers: { Authorization: `Bearer ${session_token}` } }, body);
  }

  /** Every page of the user's conversations.
   * @param {{ includeArchived?: boolean, order?: "id" | "pinned" }} [options]
   * @returns {Promise<Conversation[]>} */
  async conversations({ includeArchived = false, order = "id" } = {}) {
    const query = new URLSearchParams({ order, ...(includeArchived && { include_archived: "1" }) });
    for (const all = []; ; ) {
      const { items, next_cursor } = await this.request(`/v1/conversations?${query}`);
      all.push(...items);
      if (!next_cursor) return all;
      query.set("cursor", next_cursor);
    }
  }

  /** @type {(convId: string, members?: string[]) => Promise<void>} */
  create = async (conv_id, members) => void (await this.request("/v1/rooms/create", { conv_id, members }));
  /** Makes a conversation with one other user, and gives its id.
   * @type {(peerUserId: string, convId?: string) => Promise<string>} */
  createDirect = async (peer_user_id, conv_id) => (await this.request("/v1/dms/create", { peer_user_id, conv_id })).conv_id;
  /** @type {(convId: string) => Promise<void>} */
  leave = async (conv_id) => void (await this.request("/v1/rooms/leave", { conv_id }));
  /** @type {(convId: string) => Promise<void>} */
  delete = async (conv_id) => void (await this.request("/v1/rooms/delete", { conv_id }));

  invite = this.#memberChange("invite");
  remove = this.#memberChange("remove");
  promote = this.#memberChange("promote");
  demote = this.#memberChange("demote");
  ban = this.#memberChange("ban");
  unban = this.#memberChange("unban");
  mute = this.#memberChange("mute");
  unmute = this.#memberChange("unmute");

  /** @type {(convId: string) => Promise<{ user_id: string, role: Role }[]>} */
  members = this.#roomList("members");
  /** @type {(convId: string) => Promise<{ user_id: string, banned_by_user_id: string, banned_at_ms: number }[]>} */
  bans = this.#roomList("bans");
  /** @type {(convId: string) => Promise<{ user_id: string, muted_by_user_id: string, muted_at_ms: number }[]>} */
  mutes = this.#roomList("mutes");

  /** @type {(convId: string, toSeq?: number) => Promise<{ last_read_seq: number, unread_count: number }>} */
  markRead = (conv_id, to_seq) => this.request("/v1/conversations/mark_read", { conv_id, to_seq });
  /** @type {(options?: { includeArchived?: boolean, includeMuted?: boolean }) => Promise<string[]>} */
  markAllRead = async ({ includeArchived: include_archived, includeMuted: include_muted } = {}) =>
    (await this.request("/v1/conversations/mark_all_read", { include_archived, include_muted })).updated_conv_ids;

  /** All members see the title. The four below are the user's own. Each gives what was stored.
   * @type {(convId: string, title: string) => Promise<string>} */
  setTitle = this.#setting("title", "title");
  /** @type {(convId: string, label: string) => Promise<string>} */
  setLabel = this.#setting("label", "label");
  /** @type {(convId: string, pinned: boolean) => Promise<boolean>} */
  setPinned = this.#setting("pin", "pinned");
  /** @type {(convId: string, muted: boolean) => Promise<boolean>} */
  setMuted = this.#setting("mute", "muted");
  /** @type {(convId: string, archived: boolean) => Promise<boolean>} */
  setArchived = this.#setting("archive", "archived");

  /** @type {(packages: Payload[], options?: { lastResort?: Payload }) => Promise<void>} */
  publishKeyPackages = async (packages, { lastResort } = {}) => {
    const body = { device_id: this.#options.deviceId, keypackages: packages.map(toText), last_resort: lastResort && toText(lastResort) };
    await this.request("/v1/keypackages", body);
  };
  /** @type {(userId: string, options?: { count?: number, perDevice?: boolean }) => Promise<Uint8Array[]>} */
  fetchKeyPackages = async (user_id, { count, perDevice: per_device } = {}) =>
    (await this.request("/v1/keypackages/fetch", { user_id, count, per_device })).keypackages.map(toBytes);
  /** @type {() => Promise<number>} */
  countKeyPackages = async () => (await this.request("/v1/keypackages/count")).count;

  /** @type {() => Promise<SessionInfo[]>} */
  sessions = async () => (await this.request("/v1/session/list")).sessions;
  /** Ends another session, or a device's others, and gives their ids.
   * @type {(which: { sessionId: string, deviceId?: undefined } | { deviceId: string, sessionId?: undefined }) => Promise<string[]>} */
  revoke = async ({ sessionId: session_id, deviceId: device_id }) => (await this.request("/v1/session/revoke", { session_id, device_id })).revoked_session_ids;
  /** Ends the user's other sessions, and says how many there were.
   * @type {() => Promise<number>} */
  logoutOthers = async () => (await this.request("/v1/session/logout_all", {})).invalidated;

  /** Closes the client and ends its session, or all of the user's.
   * @param {{ everywhere?: boolean }} [options] */
  async logout({ everywhere = false } = {}) {
    const ended = this.request(`/v1/session/${everywhere ? "logout_all" : "logout"}`, { include_self: true });
    await this.session().then(() => this.close(), () => {});
    await ended;
  }

  /** @returns {Promise<Session>} The session, once the client is connected. */
  session() {
    if (this.#state === "ready" && this.#session) return Promise.resolve(this.#session);
    if (this.#state === "closed") return Promise.reject(closed());
    return new Promise((resolve, reject) => this.#awaitingSession.push({ resolve, reject }));
  }

  /** @param {unknown} [reason] What everything unfinished is rejected with. */
  close(reason = closed()) {
    this.#hangUp();
    clearTimeout(this.#renewalTimer);
    this.#enter("closed");
    for (const waiter of [...this.#awaitingSession.splice(0), ...[...this.#outbox.values()].flat()]) waiter.reject(reason);
    this.#outbox.clear();
    this.#subscriptions.clear();
  }

  /**
   * @param {string} path
   * @param {RequestInit} options
   * @param {object} [body]
   * @returns {Promise<any>}
   */
  async #fetch(path, options, body) {
    const response = await fetch(new URL(path.replace(/^\//, ""), this.#base), { ...options, method: body ? "POST" : "GET", body: body && JSON.stringify(body) });
    if (!response.ok) throw new GatewayError(await response.json());
    return response.json();
  }

  /** @param {string} change
   * @returns {(convId: string, members: string[]) => Promise<void>} */
  #memberChange(change) {
    return async (conv_id, members) => void (await this.request(`/v1/rooms/${change}`, { conv_id, members }));
  }

  /** @param {string} list
   * @returns {(convId: string) => Promise<any>} */
  #roomList(list) {
    return async (conv_id) => (await this.request(`/v1/rooms/${list}?${new URLSearchParams({ conv_id })}`))[list];
  }

  /** @param {string} route
   * @param {string} field
   * @returns {(convId: string, value: unknown) => Promise<any>} */
  #setting(route, field) {
    return async (conv_id, value) => (await this.request(`/v1/conversations/${route}`, { conv_id, [field]: value }))[field];
  }

  /** Resumes the session over HTTP when half of its time is left, which leaves the socket alone.
   * @param {Session} session
   * @param {boolean} [isInDoubt] The server may have taken an earlier try, whose reply was lost. */
  #keepSession(session, isInDoubt = false) {
    const left = session.expires_at - Date.now();
    const renew = async () => {
      const isCurrent = () => this.#session === session && this.#state !== "closed";
      if (!isCurrent() || this.#state !== "ready") return;
      try {
        const renewed = await this.#fetch("/v1/session/resume", { signal: AbortSignal.timeout(LONGEST_PAUSE_MS) }, { resume_token: session.resume_token });
        if (isCurrent()) this.#keepSession({ ...renewed, epoch: session.epoch });
      } catch (error) {
        if (!isCurrent()) return;
        if (!(error instanceof GatewayError && error.code === "resume_failed")) return this.#keepSession(session, true);
        // A function can give a fresh token. With a fixed one, the session might as well run its course.
        if (isInDoubt || typeof this.#options.authToken === "function") this.#startAnew();
      }
    };
    this.#session = session;
    clearTimeout(this.#renewalTimer);
    this.#renewalTimer = setTimeout(() => (this.#renewal = renew()), left > 0 ? Math.min(left / 2 + 100, RENEW_WITHIN_MS) : RENEW_WITHIN_MS / 4);
  }

  #startAnew() {
    this.#session = undefined;
    this.#reconnect();
  }

  /** Makes up for the membership events that no socket was there for. */
  async #listMemberships() {
    const socket = this.#socket;
    this.#changedSinceListing.clear();
    const listed = await this.conversations({ includeArchived: true }).catch(() => undefined);
    if (socket !== this.#socket) return;
    if (!listed) return this.#reconnect();
    const roles = new Map(listed.map(({ conv_id, role }) => [conv_id, role]));
    for (const convId of new Set([...this.#roles.keys(), ...roles.keys()])) {
      if (!this.#changedSinceListing.has(convId)) this.#noteRole(convId, roles.get(convId) ?? null);
    }
  }

  /** @param {string} convId
   * @param {Role | null} role */
  #noteRole(convId, role) {
    this.#changedSinceListing.add(convId);
    if (role === (this.#roles.get(convId) ?? null)) return;
    if (role) this.#roles.set(convId, role);
    else [this.#roles, this.#acknowledged].forEach((known) => known.delete(convId));
    this.#options.onMembership?.(convId, role);
  }

  /** @param {State} state */
  #enter(state) {
    if (this.#state === state) return;
    this.#state = state;
    this.#options.onState?.(state);
  }

  #connect() {
    const Socket = this.#options.WebSocket ?? globalThis.WebSocket;
    const socket = (this.#socket = new Socket(new URL("v1/ws", this.#base).href.replace(/^http/, "ws")));
    const isCurrent = () => this.#socket === socket;
    socket.onopen = () => this.#greeting().then(
      (frame) => isCurrent() && socket.send(JSON.stringify({ v: 1, ...frame })),
      () => isCurrent() && this.#reconnect(),
    );
    socket.onmessage = ({ data }) => isCurrent() && this.#receive(JSON.parse(data));
    socket.onerror = () => {};
    socket.onclose = ({ code }) => {
      if (!isCurrent()) return;
      this.#reconnect();
      if (code === 1009) this.#refuseLargest();
    };
    this.#listen();
  }

  /** @returns {Promise<Frame>} */
  async #greeting() {
    await this.#renewal;
    if (this.#session) return { t: "session.resume", body: { resume_token: this.#session.resume_token } };
    const { authToken, deviceId, clientLabel } = this.#options;
    return { t: "session.start", body: { auth_token: typeof authToken === "function" ? await authToken() : authToken, device_id: deviceId, client_label: clientLabel } };
  }

  /** A dead connection may never close, so silence is met with a ping, and then with a new connection. */
  #listen() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      this.#write({ t: "ping" });
      this.#timer = setTimeout(() => this.#reconnect(), SILENCE_MS);
    }, SILENCE_MS);
  }

  #hangUp() {
    clearTimeout(this.#timer);
    const socket = this.#socket;
    this.#socket = undefined;
    socket?.close();
  }

  #reconnect() {
    this.#hangUp();
    const pause = Math.min(100 * 2 ** this.#failures++, LONGEST_PAUSE_MS) * (0.5 + Math.random() / 2);
    this.#timer = setTimeout(() => this.#connect(), pause);
    this.#enter("connecting");
  }

  /** What cannot be written now is written again after the next `session.ready`.
   * @param {Frame} frame */
  #write(frame) {
    if (this.#state === "ready") this.#socket?.send(JSON.stringify({ v: 1, ...frame }));
  }

  /**
   * Starts a subscription at the first unhandled event, which is known only when earlier handlers have returned or thrown.
   * @param {string} convId
   * @param {Subscription} subscription
   * @param {() => unknown} move Chooses another start.
   */
  #start(convId, subscription, move) {
    subscription.hasStarted = false;
    this.#inTurn(convId, () => {
      if (this.#subscriptions.get(convId) !== subscription) return;
      move();
      Object.assign(subscription, { hasStarted: true, nextSeq: this.#unhandled.get(convId) });
      this.#subscribe(convId, subscription);
    });
  }

  /** Forgets every position, since they were in a log that the server no longer has.
   * @param {string} epoch */
  #enterEpoch(epoch) {
    this.#acknowledged.clear();
    this.#unhandled.clear();
    for (const [convId, subscription] of this.#subscriptions) this.#start(convId, subscription, () => this.#unhandled.delete(convId));
    this.#options.onEpoch?.(epoch);
  }

  /**
   * @param {string} convId
   * @param {Subscription} subscription
   */
  #subscribe(convId, { hasStarted, nextSeq }) {
    if (hasStarted) this.#write({ t: "conv.subscribe", id: "subscribe", body: { conv_id: convId, from_seq: nextSeq } });
  }

  /**
   * @param {string} convId
   * @param {number} seq
   */
  #acknowledge(convId, seq) {
    this.#acknowledged.set(convId, seq);
    this.#write({ t: "conv.ack", id: "ack", body: { conv_id: convId, seq } });
  }

  /**
   * Runs `step` after a conversation's earlier ones, however they end.
   * @param {string} convId
   * @param {() => void | Promise<void>} step
   */
  #inTurn(convId, step) {
    this.#handled.set(convId, (this.#handled.get(convId) ?? Promise.resolve()).then(step, step));
  }

  /** @param {Frame} frame */
  #receive({ t, id, body }) {
    this.#listen();
    if (t === "session.ready") this.#begin(body);
    else if (t === "conv.event") this.#deliver(body);
    else if (t === "conv.acked") this.#next(body.conv_id)?.resolve(body.seq);
    else if (t === "presence.update") this.#options.onPresence?.(body);
    else if (t === "conv.membership") this.#noteRole(body.conv_id, body.role);
    else if (t === "pong" && id === "watching") this.#listMemberships();
    else if (t === "ping") this.#write({ t: "pong" });
    else if (t === "error") this.#fail(new GatewayError(body), id, body.conv_id);
    if (t === "conv.acked" || (t === "session.ready" && this.#outbox.size === 0)) this.#failures = 0;
  }

  /** @param {Session} session */
  #begin(session) {
    if ((this.#epoch ?? session.epoch) !== session.epoch) this.#enterEpoch(session.epoch);
    this.#epoch = session.epoch;
    this.#keepSession(session);
    this.#state = "ready";
    if (this.#options.onMembership) {
      this.#write({ t: "conversations.watch" });
      this.#write({ t: "ping", id: "watching" });
    }
    for (const [convId, seq] of this.#acknowledged) this.#acknowledge(convId, seq);
    for (const [convId, subscription] of this.#subscriptions) this.#subscribe(convId, subscription);
    for (const [first] of this.#outbox.values()) this.#write(first.frame);
    for (const waiter of this.#awaitingSession.splice(0)) waiter.resolve(session);
    this.#options.onState?.("ready");
  }

  /** Takes a conversation's send that was in flight, and starts the next.
   * @param {string} convId */
  #next(convId) {
    const queue = this.#outbox.get(convId) ?? [];
    const done = queue.shift();
    if (queue.length > 0) this.#write(queue[0].frame);
    else this.#outbox.delete(convId);
    return done;
  }

  /** The server hung up on a message that was too large, which is the largest in flight. */
  #refuseLargest() {
    const inFlight = [...this.#outbox.values()].map(([first]) => first.frame.body);
    const [largest] = inFlight.sort((one, other) => other.env.length - one.env.length);
    if (largest) this.#next(largest.conv_id)?.reject(invalid("The message is too large"));
  }

  /** @param {ConversationEvent} event */
  #deliver(event) {
    const { conv_id, seq } = Object.defineProperty(event, "bytes", { get: () => toBytes(event.env) });
    const subscription = this.#subscriptions.get(conv_id);
    if (!this.#unhandled.has(conv_id)) this.#unhandled.set(conv_id, seq);
    // Any other is left over from a subscription that this one replaced.
    if (!subscription?.hasStarted || seq !== (subscription.nextSeq ?? seq)) return;
    Object.assign(subscription, { nextSeq: seq + 1, skipsDeleted: false });
    const epoch = this.#epoch;
    const isCurrent = () => this.#subscriptions.get(conv_id) === subscription;
    this.#inTurn(conv_id, async () => {
      if (!isCurrent() || epoch !== this.#epoch) return;
      try {
        await subscription.handler(event);
      } catch (error) {
        if (epoch === this.#epoch) this.#acknowledge(conv_id, seq - 1);
        if (isCurrent()) this.#subscriptions.delete(conv_id);
        return this.#options.onError?.(error, conv_id);
      }
      if (epoch !== this.#epoch) return;
      this.#unhandled.set(conv_id, seq + 1);
      // One acknowledgement covers all before it.
      if (subscription.nextSeq === seq + 1 || seq % 64 === 0 || !isCurrent()) this.#acknowledge(conv_id, seq);
    });
  }

  /**
   * @param {GatewayError} error
   * @param {string | number} [id] A send's number, or the kind of any other frame.
   * @param {string} [convId]
   */
  #fail(error, id, convId) {
    if (PASSING_FAULTS.includes(error.code)) return this.#reconnect();
    for (const [sentTo, [first]] of this.#outbox) if (first.frame.id === id) return this.#next(sentTo)?.reject(error);
    if (convId) {
      const subscription = id === "ack" ? undefined : this.#subscriptions.get(convId);
      if (!subscription) return;
      const { latestSeq = Infinity } = error;
      const isAhead = (subscription.nextSeq ?? 0) > latestSeq + 1;
      const skipsDeleted = subscription.nextSeq === undefined || (subscription.skipsDeleted && !isAhead);
      const nextSeq = error.nextSeq ?? (skipsDeleted ? error.earliestSeq : undefined);
      // Events that came before the error are still handed over.
      this.#inTurn(convId, () => {
        if (!nextSeq && !isAhead && this.#subscriptions.get(convId) === subscription) this.#subscriptions.delete(convId);
        this.#options.onError?.(error, convId);
      });
      if (nextSeq) this.#start(convId, subscription, () => this.#unhandled.set(convId, nextSeq));
      else if (isAhead) this.#start(convId, subscription, () => this.#unhandled.delete(convId));
    } else if (this.#session && ["resume_failed", "unauthorized"].includes(error.code)) {
      if (!this.#options.onSignedOut || error.code === "resume_failed") return this.#startAnew();
      this.close(error);
      this.#options.onSignedOut();
    } else {
      if (!this.#session) this.close(error);
      this.#options.onError?.(error);
    }
  }
}

/** @param {Payload} payload */
function toText(payload) {
  return typeof payload === "string" ? payload : btoa(Array.from(payload, (byte) => String.fromCharCode(byte)).join(""));
}

/** @param {string} base64 In either alphabet. */
function toBytes(base64) {
  return Uint8Array.from(atob(base64.replaceAll("-", "+").replaceAll("_", "/")), (character) => character.charCodeAt(0));
}

function closed() {
  return new GatewayError({ code: "closed", message: "The client has been closed" });
}

/** @param {string} message */
function invalid(message) {
  return new GatewayError({ code: "invalid_request", message });
}
