// Runs functions in a page of Debian's Firefox, over WebDriver BiDi. Playwright drives only its own build.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { Duplex } from "node:stream";
import WebSocket from "ws";

const PREFERENCES = {
  "media.navigator.streams.fake": true,
  "media.navigator.permission.disabled": true,
  "media.devices.insecure.enabled": true,
  "media.getusermedia.insecure.enabled": true,
  // On a busy machine, the other side's first candidate can take longer than the usual 5 s.
  "media.peerconnection.ice.trickle_grace_period": 30000,
};
/** Joins standard input and output to a port, which is how one inside a network namespace is reached. */
const BRIDGE = "const s = require('net').connect(process.argv[1], '127.0.0.1'); process.stdin.pipe(s).pipe(process.stdout)";

/** Gives a page that has Playwright's `evaluate`. `prefix` is a command that runs another. */
export async function openInFirefox(t, [program, ...words], url) {
  const profile = mkdtempSync(join(tmpdir(), "switchboard-"));
  const lines = Object.entries(PREFERENCES).map(([name, value]) => `user_pref("${name}", ${value});`);
  writeFileSync(join(profile, "user.js"), lines.join("\n"));
  const flags = ["--headless", "--no-remote", "--profile", profile, "--remote-debugging-port=0"];
  const firefox = spawn(program, [...words, "firefox-esr", ...flags], { detached: true, stdio: ["ignore", "ignore", "pipe"] });
  t.after(async () => {
    process.kill(-firefox.pid, "SIGKILL");
    await once(firefox, "exit");
    rmSync(profile, { recursive: true, force: true, maxRetries: 5 });
  });
  let port;
  for await (const line of createInterface({ input: firefox.stderr })) if ((port = /ws:\/\/127\.0\.0\.1:(\d+)/.exec(line)?.[1])) break;
  firefox.stderr.resume();

  const bridge = spawn(program, [...words, process.execPath, "-e", BRIDGE, port], { stdio: ["pipe", "pipe", "ignore"] });
  t.after(() => bridge.kill());
  const socket = new WebSocket(`ws://127.0.0.1:${port}/session`, { createConnection: () => Duplex.from({ readable: bridge.stdout, writable: bridge.stdin }) });
  await once(socket, "open");
  socket.on("error", () => {});
  let last = 0;
  const command = async (method, params) => {
    socket.send(JSON.stringify({ id: ++last, method, params }));
    const reply = JSON.parse((await once(socket, "message"))[0]);
    if (reply.type === "error" || reply.result.type === "exception") throw new Error(reply.message ?? reply.result.exceptionDetails.text);
    return reply.result;
  };
  await command("session.new", { capabilities: {} });
  const { context } = await command("browsingContext.create", { type: "tab" });
  await command("browsingContext.navigate", { context, url, wait: "complete" });
  return {
    async evaluate(run, argument) {
      const expression = `(${run})(${JSON.stringify(argument)}).then((value) => JSON.stringify(value ?? null))`;
      return JSON.parse((await command("script.evaluate", { expression, target: { context }, awaitPromise: true })).result.value);
    },
  };
}
