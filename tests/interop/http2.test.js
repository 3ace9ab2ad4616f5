// HTTP/2, with Node's client, curl, h2load and Chromium.

import assert from "node:assert/strict";
import { execFile, execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http2 from "node:http2";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { connect } from "node:tls";
import { promisify } from "node:util";
import { scratch, startBrowser, startServer } from "./harness.js";

const run = async (program, ...words) => (await promisify(execFile)(program, words)).stdout;

async function until(hasHappened) {
  for (let tries = 0; !(await hasHappened()); tries++) {
    assert.ok(tries < 3000, "it never happened");
    await sleep(10);
  }
}

class Client {
  constructor(t, { url, cert }, settings) {
    this.session = http2.connect(url, { ca: readFileSync(cert), settings }).on("error", () => {});
    t.after(() => this.session.destroy());
  }

  open(path, headers, body) {
    const stream = this.session.request({ ":path": path, ":method": body ? "POST" : "GET", ...headers }).on("error", () => {});
    return body ? stream.end(JSON.stringify(body)) : stream;
  }

  async call(path, headers, body) {
    const stream = this.open(path, headers, body);
    const [head] = await once(stream, "response");
    const reply = await text(stream);
    return { status: head[":status"], head, reply, json: reply.startsWith("{") && JSON.parse(reply) };
  }

  /** Starts a session with the conversation `c`, and gives its header. */
  async signIn() {
    const { json } = await this.call("/v1/session/start", {}, { auth_token: "a", device_id: "d" });
    const session = { authorization: `Bearer ${json.session_token}` };
    await this.call("/v1/rooms/create", session, { conv_id: "c" });
    return session;
  }

  send(session, env) {
    return this.call("/v1/inbox", session, { v: 1, t: "conv.send", body: { conv_id: "c", msg_id: env.slice(0, 20), env } });
  }

  async longPolls() {
    const { reply } = await this.call("/metrics", { authorization: "Bearer admin" });
    return [...reply.matchAll(/^switchboard_long_polls\S* (\d+)/gm)].reduce((sum, [, count]) => sum + Number(count), 0);
  }

  async hold(count) {
    const { json } = await this.call("/rooms", {}, { name: "A" });
    const polls = Array.from({ length: count }, () => this.open(`/rooms/${json.code}?wait=25&sinceVersion=1`, { "x-access-token": json.ownerToken }));
    await until(async () => (await this.longPolls()) === count);
    return polls;
  }
}

async function start(t, ...settings) {
  const [cert, key] = ["cert.pem", "key.pem"].map((file) => join(scratch(t), file));
  const request = "req -x509 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -newkey ec -pkeyopt ec_paramgen_curve:P-256";
  execFileSync("openssl", [...request.split(" "), "-keyout", key, "-out", cert], { stdio: "ignore" });
  return { cert, ...(await startServer(t, `tls.cert=${cert}`, `tls.key=${key}`, "admin.token=admin", ...settings)) };
}

test("curl and h2load speak HTTP/2, unless it is turned off", async (t) => {
  const version = ({ url, cert }, ...flags) => run("curl", "-sf", "--cacert", cert, "-o", "/dev/null", "-w", "%{http_version} %{http_code}", ...flags, `${url}/rooms`);
  const server = await start(t);
  assert.equal(await version(server, "-d", '{"name":"A"}'), "2 201");
  assert.equal(await version(server, "-d", '{"name":"A"}', "--http1.1"), "1.1 201");
  assert.match(await run("h2load", "-n5000", "-c4", "-m50", `${server.url}/switchboard.js`), /Application protocol: h2[^]*5000 succeeded/);
  assert.equal(await version(await start(t, "tls.http2=false"), "-d", '{"name":"A"}'), "1.1 201");
});

for (const io of ["auto", "epoll"]) {
  test(`large bodies, events and errors travel as on HTTP/1.1, with io=${io}`, async (t) => {
    const server = await start(t, `io=${io}`, "gateway.sse_keepalive_secs=1");
    const client = new Client(t, server);
    const session = await client.signIn();
    let heard = "";
    client.open("/v1/sse?conv_id=c", session).on("data", (data) => (heard += data));
    const env = randomBytes(700_000).toString("base64");
    assert.equal((await client.send(session, env)).json.seq, 1);
    await until(() => heard.includes(env) && heard.includes(": ping"));
    assert.equal((await client.call("/rooms", {}, { name: "a".repeat(70_000) })).json.error.code, "body_too_large");
    assert.equal((await client.call("/rooms", { origin: server.url }, { name: "A" })).head["access-control-allow-origin"], server.url);
    const { head, reply } = await client.call("/healthz", { ":method": "HEAD" });
    assert.deepEqual([head["content-length"], reply], ["2", ""]);
    assert.equal((await client.call("/healthz", { cookie: "a".repeat(33_000) })).status, 431);
    assert.equal(client.session.remoteSettings.maxConcurrentStreams, 128);
  });
}

for (const [cap, status] of [["max_connections", 503], ["max_connections_per_address", 429]]) {
  test(`streams count against net.${cap}, until they are reset`, async (t) => {
    const client = new Client(t, await start(t, `net.${cap}=5`));
    const polls = await client.hold(5);
    assert.equal((await client.call("/rooms/A/public")).status, status);
    polls.forEach((poll) => poll.close(http2.constants.NGHTTP2_CANCEL));
    await until(async () => (await client.longPolls()) === 0);
    assert.equal((await client.call("/rooms/A/public")).status, 404);
  });
}

test("a connection ends if it is idle, if a reply is not let through, or if it opens streams only to reset them", async (t) => {
  const server = await start(t, "net.send_timeout_secs=1");
  const stalled = new Client(t, server, { initialWindowSize: 0 });
  await once(stalled.open("/switchboard.js"), "response");
  await until(() => stalled.session.destroyed);

  const idle = new Client(t, await start(t, "net.idle_timeout_secs=1"));
  await idle.call("/healthz");
  await until(() => idle.session.destroyed);

  // Node's client would not send such a burst, so the frames are written out: GET /, then RST_STREAM.
  const frame = (type, flags, stream, payload) => Buffer.from([0, 0, payload.length, type, flags, 0, 0, stream >> 8, stream & 255, ...payload]);
  const burst = Array.from({ length: 2000 }, (_, n) => [frame(1, 5, 2 * n + 1, [0x82, 0x87, 0x84]), frame(3, 0, 2 * n + 1, [0, 0, 0, 8])]);
  const socket = connect({ host: "127.0.0.1", port: new URL(server.url).port, ca: readFileSync(server.cert), ALPNProtocols: ["h2"] });
  socket.write(Buffer.concat([Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"), frame(4, 0, 0, []), ...burst.flat()]));
  assert.match(await text(socket), /too_many_resets/);
  assert.equal((await new Client(t, server).call("/healthz")).reply, "ok");
});

test("a drain answers long polls, ends event streams and says goodbye", async (t) => {
  const server = await start(t);
  const client = new Client(t, server);
  const events = client.open("/v1/sse?conv_id=c", await client.signIn());
  await once(events, "response");
  const [poll] = await client.hold(1);
  const endings = [text(poll), text(events), once(client.session, "goaway")];
  assert.equal(await server.stop(), 0);
  assert.equal(JSON.parse((await Promise.all(endings))[0]).status, "open");
});

test("Chromium holds a dozen event streams on one connection, and can still make requests", async (t) => {
  const server = await start(t);
  const page = await (await startBrowser(t, { args: ["--ignore-certificate-errors"] }))(`${server.url}/demo`);
  const outcome = await page.evaluate(async (headers) => {
    const readers = await Promise.all(Array.from({ length: 12 }, async (_, n) => (await fetch(`/v1/sse?conv_id=c&n=${n}`, { headers })).body.getReader()));
    await fetch("/v1/inbox", { method: "POST", headers, body: JSON.stringify({ v: 1, t: "conv.send", body: { conv_id: "c", msg_id: "m", env: "aGk=" } }) });
    const hear = async (reader) => new TextDecoder().decode((await reader.read()).value).includes("aGk=") || hear(reader);
    return [performance.getEntriesByType("navigation")[0].nextHopProtocol, (await Promise.all(readers.map(hear))).length];
  }, await new Client(t, server).signIn());
  assert.deepEqual(outcome, ["h2", 12]);
});
