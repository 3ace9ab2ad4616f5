// The gateway with real MLS, and with Chromium's own WebSocket and EventSource.

import assert from "node:assert/strict";
import { test } from "node:test";
import * as mls from "ts-mls";
import WebSocket from "ws";
import { startBrowser, startServer } from "./harness.js";

const suite = await mls.getCiphersuiteImpl(mls.getCiphersuiteFromName("MLS_128_DHKEMX25519_AES128GCM_SHA256_Ed25519"));
const encode = (message) => Buffer.from(mls.encodeMlsMessage({ version: "mls10", ...message })).toString("base64");
const decode = (text) => mls.decodeMlsMessage(new Uint8Array(Buffer.from(text, "base64")), 0)[0];

async function until(hasHappened) {
  for (let tries = 0; !(await hasHappened()); tries++) {
    assert.ok(tries < 3000, "it never happened");
    await new Promise((resume) => setTimeout(resume, 10));
  }
}

/** One user's device: an MLS client on the gateway's. */
class Member {
  heard = [];
  errors = [];
  /** The states that its own commits lead to, which it takes up only when they are echoed. */
  awaitingEcho = new Map();

  constructor(t, name, connect) {
    Object.assign(this, { name, connect });
    this.gateway = connect(this);
    t.after(() => this.gateway.close());
  }

  async publish() {
    const credential = { credentialType: "basic", identity: new TextEncoder().encode(this.name) };
    this.keys = await mls.generateKeyPackage(credential, mls.defaultCapabilities(), mls.defaultLifetime, [], suite);
    const keypackages = [encode({ wireformat: "mls_key_package", keyPackage: this.keys.publicPackage })];
    await this.gateway.request("/v1/keypackages", { device_id: "d", keypackages });
  }

  listen() {
    this.gateway.subscribe("group", (event) => this.receive(event));
  }

  async receive({ seq, env }) {
    const message = decode(env);
    if (this.awaitingEcho.has(env)) {
      this.state = this.awaitingEcho.get(env) ?? this.state;
    } else if (message.wireformat === "mls_welcome") {
      const { publicPackage, privatePackage } = this.keys;
      this.state ??= await mls.joinGroup(message.welcome, publicPackage, privatePackage, mls.emptyPskIndex, suite);
    } else if (this.state) {
      const result = await mls.processPrivateMessage(this.state, message.privateMessage, mls.emptyPskIndex, suite);
      this.state = result.newState;
      if (result.kind === "applicationMessage") this.heard.push(new TextDecoder().decode(result.message));
    }
    this.seen = seq;
  }

  async post(message, stateAfterEcho) {
    const env = encode(message);
    this.awaitingEcho.set(env, stateAfterEcho);
    const seq = await this.gateway.send("group", env);
    await until(() => this.seen >= seq);
    return seq;
  }

  async commit(extraProposals = []) {
    const { commit, welcome, newState } = await mls.createCommit({ state: this.state, cipherSuite: suite }, { extraProposals, ratchetTreeExtension: true });
    const seq = await this.post(commit, newState);
    return welcome ? this.post({ wireformat: "mls_welcome", welcome }) : seq;
  }

  async say(text) {
    const { newState, privateMessage } = await mls.createApplicationMessage(this.state, new TextEncoder().encode(text), suite);
    this.state = newState;
    return this.post({ wireformat: "mls_private_message", privateMessage });
  }
}

test("three MLS members join, commit and decrypt, one of them after being offline", async (t) => {
  const server = await startServer(t);
  const { Gateway } = await server.load("gateway.js");
  const connect = (member) => new Gateway({ server: server.url, WebSocket, authToken: member.name, deviceId: "d", onError: (error) => member.errors.push(error) });
  const members = ["alice", "bob", "carol"].map((name) => new Member(t, name, connect));
  const [alice, bob, carol] = members;
  const reach = (seq, ...who) => until(() => who.every((member) => member.seen >= seq || assert.deepEqual(member.errors, [])));

  await Promise.all(members.map((member) => member.publish()));
  await alice.gateway.request("/v1/rooms/create", { conv_id: "group", members: ["bob", "carol"] });
  alice.state = await mls.createGroup(new TextEncoder().encode("group"), alice.keys.publicPackage, alice.keys.privatePackage, [], suite);
  members.forEach((member) => member.listen());
  const add = async (user_id) => {
    const { keypackages } = await alice.gateway.request("/v1/keypackages/fetch", { user_id, count: 1 });
    return { proposalType: "add", add: { keyPackage: decode(keypackages[0]).keyPackage } };
  };
  await alice.commit([await add("bob"), await add("carol")]);
  await reach(await alice.say("welcome"), bob, carol);

  carol.gateway.close();
  // Her cursor has been stored once a new session is told of it.
  const cursor = async () => (await (await fetch(`${server.url}/v1/session/start`, { method: "POST", body: '{"auth_token":"carol","device_id":"d"}' })).json()).cursors[0];
  while ((await cursor())?.next_seq !== carol.seen + 1);
  await bob.commit();
  await server.crash();
  await reach(await bob.say("in a new epoch"), alice);

  carol.gateway = connect(carol);
  carol.listen();
  await reach(bob.seen, carol);
  await carol.commit();
  await reach(await carol.say("back again"), alice, bob);
  assert.deepEqual(members.map((member) => member.heard), [["in a new epoch", "back again"], ["welcome", "back again"], ["welcome", "in a new epoch"]]);
});

test("the client rejects a send that can never succeed, and goes on", async (t) => {
  const server = await startServer(t);
  const { Gateway } = await server.load("gateway.js");
  const gateway = new Gateway({ server: server.url, WebSocket, authToken: "alice", deviceId: "d" });
  t.after(() => gateway.close());
  await gateway.request("/v1/rooms/create", { conv_id: "c" });
  const sends = [["c", "x".repeat(3 << 20)], ["c", "x".repeat(1100000)], ["c", "\ud83d"], ["nowhere", "x"], ["c", "fine"]].map((send) => gateway.send(...send));
  const outcomes = (await Promise.allSettled(sends)).map(({ value, reason }) => value ?? reason.code);
  assert.deepEqual(outcomes, ["invalid_request", "invalid_request", "invalid_request", "forbidden", 1]);
  await assert.rejects(new Gateway({ server: server.url, WebSocket, authToken: "", deviceId: "d" }).session(), { code: "unauthorized" });
});

test("a subscription made after a handler has thrown starts with that event", async (t) => {
  const server = await startServer(t);
  const [{ Gateway }, heard] = [await server.load("gateway.js"), []];
  let [hasThrown, finish] = [false];
  const handle = ({ seq }) => {
    if (seq === 3 && !hasThrown && (hasThrown = true)) throw new Error("not now");
    if (heard.push(seq) && seq === 30) finish();
  };
  const onError = () => gateway.subscribe("c", handle);
  const gateway = new Gateway({ server: server.url, WebSocket, authToken: "alice", deviceId: "d", onError });
  t.after(() => gateway.close());
  await gateway.request("/v1/rooms/create", { conv_id: "c" });
  const sent = await Promise.all(Array.from({ length: 30 }, () => gateway.send("c", "x".repeat(20_000))));
  await new Promise((resolve) => (finish = resolve) && gateway.subscribe("c", handle));
  assert.deepEqual(heard, sent);
});

/** A client with three messages in conversation `c`, and a handler that stalls on one of them. */
async function stalling(t, atSeq) {
  const server = await startServer(t);
  const { Gateway } = await server.load("gateway.js");
  const scene = { server, states: [] };
  scene.gateway = new Gateway({ server: server.url, WebSocket, authToken: "alice", deviceId: "d", onState: (state) => scene.states.push(state) });
  t.after(() => scene.gateway.close());
  await scene.gateway.request("/v1/rooms/create", { conv_id: "c" });
  for (const env of "abc") await scene.gateway.send("c", env);
  const handle = ({ seq }) => seq === atSeq && new Promise((resolve, reject) => Object.assign(scene, { resolve, reject }));
  scene.gateway.subscribe("c", handle, { fromSeq: 0 });
  await until(() => scene.resolve);
  return scene;
}

test("a subscription that replaces a busy one waits for it, and gets the event that it failed on", async (t) => {
  const [{ gateway, reject }, heard] = [await stalling(t, 1), []];
  gateway.subscribe("c", ({ seq }) => heard.push(seq));
  await gateway.send("c", "d");
  reject(new Error("too late"));
  await until(() => heard.includes(4));
  assert.deepEqual(heard, [1, 2, 3, 4]);
});

test("an event that is finished while the connection is down is acknowledged afterwards", async (t) => {
  const { server, states, resolve } = await stalling(t, 3);
  const restarted = server.crash();
  await until(() => states.includes("connecting"));
  resolve();
  await restarted;
  const start = () => fetch(`${server.url}/v1/session/start`, { method: "POST", body: '{"auth_token":"alice","device_id":"d"}' });
  await until(async () => (await (await start()).json()).cursors[0]?.next_seq === 4);
});

test("after a restore the client reports the new epoch, and skips no message that takes an old seq", async (t) => {
  const server = await startServer(t);
  const [{ Gateway }, heard, epochs, errors] = [await server.load("gateway.js"), [], [], []];
  const options = { server: server.url, WebSocket, authToken: "alice", deviceId: "d", onEpoch: (epoch) => epochs.push(epoch), onError: (error) => errors.push(error.code) };
  const gateway = new Gateway(options);
  t.after(() => gateway.close());
  await gateway.request("/v1/rooms/create", { conv_id: "c" });
  for (const env of "abc") await gateway.send("c", env);
  server.tool("data", "backup", "--to", "copy");
  gateway.subscribe("c", ({ env }) => heard.push(env));
  for (const env of "defgh") await gateway.send("c", env);
  await until(() => heard.length === 8);
  await server.restore("copy");
  for (const env of "xy") await gateway.send("c", env);
  await until(() => heard.includes("y"));
  assert.deepEqual([heard.join(""), epochs, errors], ["abcdefghabcxy", [(await gateway.session()).epoch], []]);

  // A page that was closed meanwhile, and knows only where it had got to.
  const [reloaded, later] = [new Gateway({ ...options, deviceId: "e" }), []];
  t.after(() => reloaded.close());
  reloaded.subscribe("c", ({ env }) => later.push(env), { fromSeq: 9 });
  await until(() => later.includes("y"));
  assert.deepEqual([later.join(""), errors], ["abcxy", ["replay_window_exceeded"]]);
});

test("Chromium's WebSocket and EventSource get each event once across kills of the server", async (t) => {
  const [server, open] = await Promise.all([startServer(t), startBrowser(t)]);
  const page = await open(`${server.url}/demo`);
  await page.evaluate(async () => {
    const { Gateway } = await import("/gateway.js");
    const gateway = new Gateway({ authToken: "alice", deviceId: "d" });
    await gateway.request("/v1/rooms/create", { conv_id: "c" });
    const { ticket } = await gateway.request("/v1/session/ticket", {});
    const heard = { socket: [], stream: [] };
    gateway.subscribe("c", (event) => heard.socket.push(event.env));
    const source = new EventSource(`/v1/sse?conv_id=c&from_seq=1&ticket=${ticket}`);
    source.addEventListener("conv.event", (event) => heard.stream.push(JSON.parse(event.data).body.env));
    Object.assign(window, { gateway, heard });
  });
  const expected = [];
  for (const round of ["a", "b", "c"]) {
    const texts = Array.from({ length: 40 }, (_, number) => `${round}${number}`.padEnd(number === 20 ? 300_000 : 0, "."));
    expected.push(...texts);
    await page.evaluate((texts) => texts.forEach((text) => window.gateway.send("c", text)), texts);
    if (round !== "a") await server.crash();
    await page.waitForFunction((count) => Object.values(window.heard).every((list) => list.length >= count), expected.length);
  }
  assert.deepEqual(await page.evaluate(() => window.heard), { socket: expected, stream: expected });
});

/** Starts a server, and gives a function that connects a user. */
async function clients(t, ...settings) {
  const server = await startServer(t, ...settings);
  const { Gateway } = await server.load("gateway.js");
  const connect = (authToken, options) => {
    const gateway = new Gateway({ server: server.url, WebSocket, authToken, deviceId: "d", ...options });
    t.after(() => gateway.close());
    return gateway;
  };
  return { server, connect };
}

test("a session is renewed ahead of time, and its socket is never cut", async (t) => {
  const [{ connect }, states] = [await clients(t, "gateway.session_ttl_secs=8"), []];
  const gateway = connect("alice", { onState: (state) => states.push(state) });
  const first = await gateway.session();
  await until(async () => (await gateway.session()).expires_at > first.expires_at + 8000);
  assert.deepEqual([states, (await gateway.session()).session_token], [["ready"], first.session_token]);
});

test("a renewal whose reply is lost is made up for, and does not sign the client out", async (t) => {
  const [{ connect }, realFetch] = [await clients(t, "gateway.session_ttl_secs=12"), fetch];
  let isLost = false;
  t.mock.method(globalThis, "fetch", async (url, options) => {
    const reply = await realFetch(url, options);
    if (isLost || !String(url).endsWith("/resume")) return reply;
    isLost = true;
    throw new TypeError("the reply is lost");
  });
  const gateway = connect("alice", { onSignedOut: () => {} });
  const first = await gateway.session();
  await until(async () => (await gateway.session()).session_token !== first.session_token);
});

test("a subscription with no start reports what has been deleted, and goes on with what is kept", async (t) => {
  const [{ connect }, heard] = [await clients(t), []];
  const alice = connect("alice", { onError: (error) => heard.push(error.code) });
  await alice.create("c");
  // The second one would start where the first ended.
  for (const text of ["new", "newer"]) {
    await alice.send("c", `before ${text}`);
    await alice.delete("c");
    await alice.create("c");
    await alice.send("c", text);
    const stop = alice.subscribe("c", (event) => void heard.push(event.env));
    await until(() => heard.includes(text));
    stop();
  }
  assert.deepEqual(heard, ["replay_window_exceeded", "new", "replay_window_exceeded", "newer"]);
});

test("a client hears of each membership once, even of a change that it was not connected for", async (t) => {
  const [{ connect }, heard, sockets] = [await clients(t), [], []];
  const alice = connect("alice");
  await alice.create("old", ["bob"]);
  let isCutOff = false;
  class Tapped extends WebSocket {
    constructor(url) {
      super(isCutOff ? url.replace("/v1/ws", "/nothing") : url);
      sockets.push(this);
    }
  }
  connect("bob", { WebSocket: Tapped, onMembership: (...change) => heard.push(change.join(" ")) });
  await until(() => heard.length === 1);
  await alice.promote("old", ["bob"]);
  await until(() => heard.length === 2);
  isCutOff = true;
  sockets[0].terminate();
  await alice.delete("old");
  await alice.createDirect("bob", "new");
  isCutOff = false;
  await until(() => heard.length === 4);
  assert.deepEqual(heard, ["old member", "old admin", "old ", "new member"]);
});

test("the client's methods reach their routes, and bytes come back as bytes", async (t) => {
  const { connect } = await clients(t);
  let isSignedOut = false;
  const [alice, bob] = [connect("alice", { clientLabel: "node" }), connect("bob")];
  const bytes = Uint8Array.from({ length: 200_000 }, (_, index) => index);
  await alice.create("c&d", ["bob", "carol"]);
  await bob.send("c&d", bytes);
  const event = await new Promise((resolve) => alice.subscribe("c&d", resolve));
  assert.deepEqual([event.bytes, event.sender_user_id], [bytes, "bob"]);
  await Promise.all([alice.mute("c&d", ["bob"]), alice.ban("c&d", ["carol"])]);
  assert.deepEqual([...(await alice.mutes("c&d")), ...(await alice.bans("c&d"))].map((one) => one.user_id), ["bob", "carol"]);
  const stored = [alice.setTitle("c&d", " a  b"), bob.setLabel("c&d", "l"), bob.setPinned("c&d", true), bob.setMuted("c&d", true), bob.setArchived("c&d", true)];
  assert.deepEqual(await Promise.all(stored), ["a b", "l", true, true, true]);
  assert.deepEqual([await bob.markAllRead(), await bob.markAllRead({ includeArchived: true })], [[], ["c&d"]]);
  await assert.rejects(bob.create("c&d"), { reason: "exists" });
  await bob.leave("c&d");
  assert.deepEqual(await alice.members("c&d"), [{ user_id: "alice", role: "owner" }]);

  await connect("alice", { deviceId: "e", onSignedOut: () => (isSignedOut = true) }).session();
  assert.deepEqual((await alice.sessions()).map((one) => one.client_label), ["node", "unknown"]);
  assert.equal((await alice.revoke({ deviceId: "e" })).length, 1);
  await until(() => isSignedOut);
  assert.equal(await alice.logoutOthers(), 0);
  await alice.logout();
  assert.equal((await connect("alice").sessions()).length, 1);
});
