// The chat example, started as the manual says, in Chromium.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { test } from "node:test";
import { createInterface } from "node:readline";
import { screenshot, startBrowser, startServer } from "./harness.js";

async function startExample(t) {
  const options = { cwd: new URL("../../examples/chat", import.meta.url), env: { ...process.env, PORT: "0" }, detached: true };
  const child = spawn("npm", ["start"], options);
  t.after(() => process.kill(-child.pid));
  for await (const line of createInterface({ input: child.stderr })) if (line.includes("http://127.")) return line.match(/http:\S+/)[0];
  throw new Error("the example did not start");
}

test("three users chat: one is added late, one has two devices, one is removed, and the server is killed", async (t) => {
  const [server, open, example] = await Promise.all([startServer(t), startBrowser(t), startExample(t)]);
  const signIn = async (user, device) => {
    const page = await open(example);
    for (const [field, value] of Object.entries({ user, device, server: server.url })) await page.fill(`[name=${field}]`, value);
    await page.click("text=Sign in");
    await page.waitForSelector("#state:text-is('ready')");
    return page;
  };
  const submit = (page, form, text) => page.fill(`#${form} input`, text).then(() => page.click(`#${form} button`));
  const history = (page) => page.locator("#messages li").allTextContents();
  const say = async (page, text, ...readers) => {
    await submit(page, "say", text);
    for (const reader of [page, ...readers]) await reader.locator("#messages li", { hasText: text }).waitFor();
  };
  const [alice, laptop, phone, carol] = [await signIn("alice", "laptop"), await signIn("bob", "laptop"), await signIn("bob", "phone"), await signIn("carol", "laptop")];
  const title = "<img src=x onerror=alert(1)> & tea";

  await submit(alice, "create", title);
  await submit(alice, "invite", "bob");
  // The commit that adds him is his first unread message, and the greeting his second.
  await laptop.waitForSelector("[data-unread='1']");
  await say(alice, "<i>hello</i>");
  for (const page of [laptop, phone]) await page.waitForSelector("[data-unread='2']");
  for (const page of [laptop, phone]) await page.click("#conversations button");
  await laptop.waitForSelector("[data-unread]", { state: "detached" });
  await say(phone, "from the phone", alice, laptop);

  await submit(alice, "invite", "carol");
  await carol.click("[data-unread='4']");
  await say(alice, "welcome", laptop, phone, carol);
  await server.crash();
  await say(carol, "after the crash", alice, laptop, phone);

  await alice.click("#members button:text-is('carol')");
  await carol.waitForSelector("#removed");
  await laptop.reload();
  await say(laptop, "without her", alice, phone);
  await carol.reload();
  await carol.waitForSelector("#removed");

  const all = ["alice <i>hello</i>", "bob from the phone", "alice welcome", "carol after the crash", "bob without her"];
  assert.deepEqual(await Promise.all([alice, laptop, phone, carol].map(history)), [all, all, all, all.slice(2, 4)]);
  for (const page of [alice, laptop, phone, carol]) {
    assert.deepEqual([await page.textContent("#title"), await page.textContent("#error"), await page.locator("img, i").count()], [title, "", 0]);
  }
  await screenshot(alice, "chat");
});
