// The browser modules as an npm package.

import assert from "node:assert/strict";
import { execFileSync, spawnSync } from "node:child_process";
import { cpSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { scratch } from "./harness.js";

const WEB = join(import.meta.dirname, "../../src/web");
const APP = `
  import { host, join, SwitchboardError } from "switchboard-client";
  import { Gateway } from "switchboard-client/gateway";

  export async function call(server: string): Promise<RTCDataChannel> {
    const room = await host({ name: "Alice", server });
    return (await join({ name: "Bob", code: room.code, joinCode: room.joinCode, server })).channel;
  }
  export const chat = (gateway: Gateway) => gateway.send("c", new Uint8Array(1));
  export const codeOf = (error: SwitchboardError): string => error.code;
`;

test("the declarations are those of the modules", (t) => {
  const copy = scratch(t);
  cpSync(WEB, copy, { recursive: true });
  rmSync(join(copy, "types"), { recursive: true });
  execFileSync("npm", ["run", "types"], { cwd: copy });
  for (const file of ["types/switchboard.d.ts", "types/gateway.d.ts"]) {
    assert.equal(readFileSync(join(WEB, file), "utf8"), readFileSync(join(copy, file), "utf8"), "run `npm run types` in src/web");
  }
});

test("the packed package installs into a strict TypeScript project", (t) => {
  const cwd = scratch(t);
  const run = (program, ...words) => execFileSync(program, words, { cwd, encoding: "utf8" }).trim();
  writeFileSync(join(cwd, "package.json"), `{"type": "module"}`);
  run("npm", "install", "--offline", "--no-audit", `./${run("npm", "pack", "--silent", WEB)}`);
  const compile = (source) => {
    writeFileSync(join(cwd, "app.ts"), source);
    return spawnSync("tsc", ["--strict", "--module", "nodenext", "--target", "es2022", "app.ts"], { cwd, encoding: "utf8" });
  };
  assert.match(compile(APP.replace(`name: "Alice"`, "name: 1")).stdout, /'number' is not assignable/);
  assert.equal(compile(APP).stdout, "");
  assert.equal(run("node", "--input-type=module", "-e", `console.log(Object.keys(await import("./app.js")).join())`), "call,chat,codeOf");
});
