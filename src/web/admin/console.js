// The console: signs in, follows /metrics, and manages relays and bans.
// Whatever comes from the server is put in the page as text, never as markup.

import { concerns } from "./attention.js";
import { Chart } from "./chart.js";
import { Reading } from "./metrics.js";

/**
 * @typedef {{ relay_id: string, status: string, region: string | null, endpoints: { ip: string, port: number }[],
 *   active_sessions: number, capacity: { max_sessions: number }, trust: number, last_heartbeat: number | null }} Relay
 * @typedef {{ ban_id: string, target_id: string, target_type: string, reason: string | null, expires_at: number | null }} Ban
 */

const EVERY_MS = 1000;
const REQUESTS = "http_requests_total";
/** The console's own polling is left out of its charts. */
const OWN_ROUTES = ["GET /metrics", "GET /v1/relays", "GET /v1/admin/bans", "GET /v1/admin/gateway/bans"];

/** @type {Record<string, Record<string, string>>} Each card's rows, and the metric that each shows. */
const COUNTS = {
  Server: { Connections: "connections", "Long polls": "long_polls", Memory: "resident_memory_bytes", Disk: "disk_bytes" },
  Signaling: { Rooms: "signaling_rooms", Holding: "signaling_bytes" },
  TURN: { Allocations: "turn_allocations", "Relayed since start": "turn_relayed_bytes_total", "STUN requests": "stun_bindings_total" },
  PeerJS: { Peers: "peerjs_peers", "Sent since start": "peerjs_messages_total", Queued: "peerjs_queued_bytes" },
  "y-webrtc": { Topics: "y_webrtc_topics", Subscriptions: "y_webrtc_subscriptions", "Sent since start": "y_webrtc_messages_total" },
  Leases: { Users: "leases_users", Sessions: "leases_sessions", Relays: "leases_relays", Healthy: "leases_healthy_relays" },
  Mailbox: { DIDs: "mailbox_dids", Messages: "mailbox_messages", Waiting: "mailbox_payload_bytes" },
  Gateway: { Sessions: "gateway_sessions", Conversations: "gateway_conversations", "Sent since start": "gateway_messages_total" },
  Parley: { Rooms: "parley_rooms" },
};

/** @param {string} id */
const element = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
/** @param {number} value */
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 2 : 0 });
/** @param {number | null} seconds */
const date = (seconds) => (seconds === null ? "" : new Date(seconds * 1000).toLocaleString());

/** @param {number} count */
function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(count || 1) / 10));
  return `${number(count / 1024 ** power)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/**
 * @param {string} tag
 * @param {(Node | string)[]} children
 * @param {object} properties
 */
function make(tag, children, properties = {}) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const charts = {
  rates: new Chart(element("rates"), number, 10),
  latency: new Chart(element("latency"), (ms) => `${number(ms)} ms`, 1),
  load: new Chart(element("load"), (percent) => `${Math.round(percent)}%`, 100),
};
/** It is kept nowhere else, so a reload signs out. */
let token = "";
/** @type {Reading | undefined} */
let last;

/**
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 */
async function call(method, path, body) {
  const headers = { Authorization: `Bearer ${token}` };
  const response = await fetch(path, { method, headers, body: JSON.stringify(body), signal: AbortSignal.timeout(10_000) });
  if (response.ok) return response;
  if (response.status === 401) throw new Error("That is not the server's admin token.", { cause: 401 });
  const failure = await response.json();
  throw new Error((failure.error ?? failure).message);
}

/**
 * Shows an error in the form or the card that it came from, or with `undefined` clears it.
 * @param {string} form
 * @param {unknown} error
 */
function complain(form, error) {
  const alert = /** @type {HTMLElement} */ (element(form).querySelector(".error"));
  alert.hidden = !error;
  alert.textContent = error instanceof Error ? error.message : "";
  if (error) alert.scrollIntoView({ block: "nearest" });
}

/**
 * Makes `parent` look as if it had these children, and leaves alone those that already do. So focus and selections last.
 * @param {Element} parent
 * @param {HTMLElement[]} wanted
 */
function update(parent, wanted) {
  /** @param {Element} child */
  const key = (child) => (child.tagName === "TR" ? child.firstElementChild?.textContent + "/" + child.getAttribute("data-key") : child.outerHTML);
  const keys = wanted.map(key);
  [...parent.children].filter((child) => !keys.includes(key(child))).forEach((child) => child.remove());
  wanted.forEach((child, at) => {
    const present = parent.children[at];
    if (!present || key(present) !== keys[at]) parent.insertBefore(child, present ?? null);
    else if (child.tagName === "TR") update(present, /** @type {HTMLElement[]} */ ([...child.children]));
  });
  while (parent.children.length > wanted.length) parent.lastElementChild?.remove();
}

/**
 * @param {string} state
 * @param {string} label
 */
function showState(state, label) {
  element("state").dataset.state = state;
  element("state").textContent = label;
}

/**
 * @param {Reading} now
 * @param {Reading} before
 */
function plot(now, before) {
  /** @type {import("./metrics.js").Filter} */
  const isTraffic = ({ route }) => !OWN_ROUTES.includes(route);
  /** @param {string} digit */
  const rate = (digit) => now.rate(before, REQUESTS, (labels) => isTraffic(labels) && labels.status.startsWith(digit));
  /** @param {number} share */
  const latency = (share) => 1000 * now.latency(before, isTraffic, share);
  const cores = now.values("core_cpu_seconds_total", "core").sort((one, other) => Number(one) - Number(other));
  charts.rates.add([["All", rate("")], ["4xx", rate("4")], ["5xx", rate("5")]]);
  charts.latency.add([["p50", latency(0.5)], ["p99", latency(0.99)]]);
  charts.load.add(cores.map((core) => [`Core ${core}:`, 100 * now.rate(before, "core_cpu_seconds_total", (labels) => labels.core === core)]));
}

/** @param {Reading} now */
function showCounts(now) {
  const cards = Object.entries(COUNTS).flatMap(([title, rows]) => {
    const shown = Object.entries(rows).filter(([, name]) => now.samples.has(name));
    const cells = shown.map(([label, name]) => {
      const format = name.includes("_bytes") ? bytes : number;
      return make("div", [make("dt", [label]), make("dd", [format(now.sum(name))])]);
    });
    // A node of a cluster has a few of the figures of a protocol that it does not serve.
    return cells.length === Object.keys(rows).length ? [make("div", [make("h2", [title]), make("dl", cells)], { className: "card" })] : [];
  });
  update(element("counts"), cards);
}

/**
 * Fills a table with the first page of a list.
 * @template T
 * @param {"relays" | "bans" | "chat-bans"} name
 * @param {string} path
 * @param {(item: T) => (Node | string)[]} cells
 */
async function showList(name, path, cells) {
  const body = await (await call("GET", path)).json();
  const data = body.data ?? body;
  const labels = [...(element(name).parentElement?.querySelectorAll("th") ?? [])].map((heading) => heading.textContent);
  const rows = /** @type {(T & { ban_id?: string })[]} */ (data.relays ?? data.bans).map((item) => {
    const columns = cells(item).map((content) => make("td", [content]));
    columns.forEach((column, at) => column.setAttribute("data-label", labels[at]));
    const row = make("tr", columns);
    row.dataset.key = item.ban_id ?? "";
    return row;
  });
  const note = data.next_cursor ? `These are the first ${rows.length}.` : rows.length === 0 && "None.";
  if (note) rows.push(make("tr", [make("td", [note], { colSpan: 8 })]));
  update(element(name), rows);
}

/** @param {Relay} relay */
function relayCells({ relay_id, status, region, endpoints: [{ ip, port }], active_sessions, capacity, trust, last_heartbeat }) {
  const health = make("span", [status], { className: "pill" });
  health.dataset.state = status;
  const onclick = () => {
    [element("ban-id").value, element("ban-kind").value] = [relay_id, "relay"];
    element("ban-reason").focus();
  };
  const [endpoint, load] = [ip.includes(":") ? `[${ip}]:${port}` : `${ip}:${port}`, `${active_sessions} of ${capacity.max_sessions}`];
  const ban = make("button", ["Ban…"], { className: "quiet", onclick });
  return [make("code", [relay_id]), health, region ?? "", endpoint, load, trust.toFixed(2), date(last_heartbeat) || "Not yet", ban];
}

/** @param {Ban} ban */
function banCells({ ban_id, target_id, target_type, reason, expires_at }) {
  const onclick = () => change("ban", call("DELETE", `v1/admin/bans/${ban_id}`));
  return [make("code", [target_id]), target_type, reason ?? "", date(expires_at) || "No end", make("button", ["Lift"], { className: "quiet", onclick })];
}

/** @param {{ user_id: string, expires_at: number | null }} ban */
function chatBanCells({ user_id, expires_at }) {
  const onclick = () => change("chat-user", call("POST", "v1/admin/gateway/unban", { user_id }));
  return [make("code", [user_id]), date(expires_at && expires_at / 1000) || "No end", make("button", ["Unban"], { className: "quiet", onclick })];
}

const showLists = () =>
  Promise.all([
    element("leases").hidden || showList("relays", "v1/relays?all=true", relayCells),
    element("leases").hidden || showList("bans", "v1/admin/bans", banCells),
    element("gateway").hidden || showList("chat-bans", "v1/admin/gateway/bans", chatBanCells),
  ]);

/** @type {(form: string, request: Promise<unknown>) => Promise<void>} */
const change = (form, request) => request.then(showLists).then(() => complain(form, undefined), (error) => complain(form, error));

async function refresh() {
  const now = new Reading(await (await call("GET", "metrics")).text());
  if (last) plot(now, last);
  last = now;
  showCounts(now);
  element("leases").hidden = !now.samples.has("leases_sessions");
  element("gateway").hidden = !now.samples.has("gateway_sessions");
  const found = concerns(now);
  // The lists need every partition of a cluster, and the rest of the page must not wait for one that is damaged.
  await showLists().catch((error) => found.push(`The lists below are out of date: ${error.message}`));
  update(element("attention"), found.map((concern) => make("li", [concern])));
  element("attention").hidden = found.length === 0;
  if (found.length > 0) showState("unhealthy", "Needs attention");
  else showState("open", "Live");
}

async function follow() {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, EVERY_MS));
    await refresh().catch((error) => (error.cause === 401 ? location.reload() : showState("failed", "Unreachable")));
  }
}

element("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token = element("token").value.trim();
  refresh().then(() => {
    complain("sign-in", undefined);
    if (element("sign-in").hidden) return;
    element("sign-in").hidden = true;
    element("console").hidden = element("sign-out").hidden = false;
    follow();
  }, (error) => complain("sign-in", error));
};

element("sign-out").onclick = () => location.reload();

element("ban").onsubmit = (event) => {
  event.preventDefault();
  const seconds = Number(element("ban-length").value);
  const ban = {
    target_type: element("ban-kind").value,
    target_id: element("ban-id").value.trim(),
    reason: element("ban-reason").value || null,
    expires_at: seconds ? Math.ceil(Date.now() / 1000) + seconds : null,
  };
  change("ban", call("POST", "v1/admin/bans", ban).then(() => /** @type {HTMLFormElement} */ (event.target).reset()));
};

element("chat-user").onsubmit = (event) => {
  event.preventDefault();
  const [action, seconds] = [/** @type {HTMLButtonElement} */ (event.submitter).value, Number(element("chat-ban-length").value)];
  const body = { user_id: element("chat-user-id").value, expires_at: seconds ? Date.now() + 1000 * seconds : null };
  const report = async (/** @type {Response} */ reply) => (element("chat-outcome").value = `Sessions ended: ${(await reply.json()).sessions_ended}`);
  change("chat-user", call("POST", `v1/admin/gateway/${action}`, body).then(report));
};
