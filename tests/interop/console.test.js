// The console, in Chromium.

import assert from "node:assert/strict";
import { generateKeyPairSync, sign } from "node:crypto";
import { test } from "node:test";
import { concerns } from "../../src/web/admin/attention.js";
import { Reading } from "../../src/web/admin/metrics.js";
import { screenshot, startBrowser, startServer } from "./harness.js";

const MARKUP = `<img src=x onerror="alert(1)">`;

const post = async (url, body) => (await fetch(url, { method: "POST", body: JSON.stringify(body) })).json();

async function addRelay(url, region, ip) {
  const { publicKey, privateKey } = generateKeyPairSync("ed25519");
  const relay_id = publicKey.export({ format: "jwk" }).x;
  const { data } = await post(`${url}/v1/relays/register`, { relay_id, region, endpoints: [{ ip, port: 4000 }], capacity: { max_sessions: 500 } });
  const signature = sign(null, Buffer.from(data.challenge, "base64url"), privateKey).toString("hex");
  await post(`${url}/v1/relays/register/verify`, { relay_id, signature });
  return relay_id;
}

test("the console shows live figures, and bans a relay whose region is markup", async (t) => {
  const [{ url }, open] = await Promise.all([startServer(t, "admin.token=sesame", "rate_limits.enabled=false"), startBrowser(t)]);
  const relay = await addRelay(url, MARKUP, "203.0.113.1");
  await addRelay(url, "eu-west-1", "2001:db8::1");
  assert.match((await fetch(`${url}/admin`)).headers.get("content-security-policy"), /^default-src 'none'; script-src 'self';/);

  const page = await open(`${url}/admin`, { width: 1200, height: 800 });
  await page.fill("#token", "wrong");
  await page.keyboard.press("Enter");
  await page.getByRole("alert").getByText("not the server's admin token").waitFor();
  assert.equal(await page.isVisible("#console"), false);
  await page.fill("#token", "sesame");
  await page.keyboard.press("Enter");

  const row = page.locator("#relays tr", { hasText: relay });
  await row.getByText(MARKUP).waitFor();
  await row.getByText("healthy", { exact: true }).waitFor();
  let rooms = 0;
  while (!/All [1-9]/.test(await page.textContent("#rates"))) rooms += "code" in (await post(`${url}/rooms`, { name: MARKUP }));
  await page.locator("#counts .card", { hasText: "Signaling" }).getByText(rooms.toLocaleString("en"), { exact: true }).waitFor();
  await page.locator("#counts .card", { hasText: "TURN" }).getByText("Allocations").waitFor();
  assert.equal(await page.locator("#load polyline").count(), 2);

  await row.getByRole("button").click();
  await page.fill("#ban-reason", MARKUP);
  await page.getByRole("button", { name: "Add ban" }).click();
  await page.locator("#bans").getByText(MARKUP).waitFor();
  await row.getByText("banned").waitFor();
  assert.equal(await page.locator("img").count(), 0);
  await screenshot(page, "console");

  await page.getByRole("button", { name: "Lift" }).click();
  await row.getByText("healthy", { exact: true }).waitFor();
  await page.fill("#ban-id", "nobody");
  await page.getByRole("button", { name: "Add ban" }).click();
  await page.locator("#ban").getByRole("alert").getByText("target_id").waitFor();

  await row.getByRole("button").focus();
  await addRelay(url, "ap-south-1", "203.0.113.2");
  await page.locator("#relays").getByText("ap-south-1").waitFor();
  assert.ok(await row.getByRole("button").evaluate((button) => button === document.activeElement));
  assert.equal(await page.isVisible("#attention"), false);
});

test("the first page leads to the console, which says what needs attention", async (t) => {
  const settings = ["admin.token=sesame", "storage.min_free_bytes=1000000000000000", "signaling.max_rooms=1"];
  const [{ url }, open] = await Promise.all([startServer(t, ...settings), startBrowser(t)]);
  const { code, ownerToken } = await post(`${url}/rooms`, { name: "A" });
  await fetch(`${url}/rooms/${code}?wait=1&sinceVersion=1`, { headers: { "X-Access-Token": ownerToken } });
  const metrics = await (await fetch(`${url}/metrics`, { headers: { Authorization: "Bearer sesame" } })).text();
  assert.match(metrics, /^switchboard_http_long_poll_duration_seconds_count.* 1$/m);

  const page = await open(url);
  await screenshot(page, "index");
  await page.getByRole("link", { name: "Console" }).click();
  await page.fill("#token", "sesame");
  await page.keyboard.press("Enter");
  for (const concern of ["The disk is full", "signaling.max_rooms is 100% used"]) await page.locator("#attention").getByText(concern).waitFor();
  assert.notEqual(await page.textContent("#state"), "Live");
  await screenshot(page, "console-attention");
});

test("the console logs out and bans a chat user whose id is markup", async (t) => {
  const [{ url }, open] = await Promise.all([startServer(t, "admin.token=sesame"), startBrowser(t)]);
  const start = () => post(`${url}/v1/session/start`, { auth_token: MARKUP, device_id: "d" });
  await start();
  const page = await open(`${url}/admin`);
  await page.fill("#token", "sesame");
  await page.keyboard.press("Enter");
  await page.fill("#chat-user-id", MARKUP);
  await page.getByRole("button", { name: "Log out" }).click();
  await page.getByText("Sessions ended: 1").waitFor();
  await page.getByRole("button", { name: "Ban user" }).click();
  await page.locator("#chat-bans").getByText(MARKUP).waitFor();
  assert.deepEqual([(await start()).code, await page.locator("img").count()], ["unauthorized", 0]);
  await page.getByRole("button", { name: "Unban" }).click();
  await page.locator("#chat-bans").getByText("None.").waitFor();
  assert.equal((await start()).user_id, MARKUP);
});

const reading = (...lines) => new Reading(lines.map((line) => `switchboard_${line}`).join("\n"));

test("each kind of trouble has its line, and a healthy server has none", () => {
  const troubles = [
    ["disk_full 1", "disk_full 0", /disk is full/],
    ["memory_short 1", "memory_short 0", /Memory is short/],
    ["clock_leap_seconds 7200", "clock_leap_seconds 0", /clock has leapt/],
    ["certificate_valid_seconds 0", "certificate_valid_seconds 604800", /no valid certificate/],
    ["certificate_valid_seconds 7000", "certificate_valid_seconds 604800", /expires in 2 hours/],
    ["mailbox_push_failing 1", "mailbox_push_failing 0", /Pushes are failing/],
    ["turnstile_failing 1", "turnstile_failing 0", /Turnstile/],
    ["cluster_ready 0", "cluster_ready 1", /out of touch/],
    ["cluster_damaged_partitions 2", "cluster_damaged_partitions 0", /Damaged partitions: 2/],
  ];
  for (const [bad, good, expected] of troubles) {
    const [line, ...others] = concerns(reading(bad));
    assert.match(line, expected);
    assert.deepEqual([others, concerns(reading(good))], [[], []]);
  }
});

test("a held request does not count towards latency", () => {
  const histogram = (name, quick, all) => [`${name}_bucket{le="0.001"} ${quick}`, `${name}_bucket{le="30"} ${all}`, `${name}_count ${all}`];
  const now = reading(...histogram("http_request_duration_seconds", 10, 11), ...histogram("http_long_poll_duration_seconds", 0, 1));
  assert.equal(now.latency(reading(), () => true, 1), 0.001);
});
