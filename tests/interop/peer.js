// What a peer's page does. Each function is sent to the browser by itself, so it can use nothing else here.

/** Hosts a room, or joins the one that `codes` name. The peer sends back whatever asks for an echo. */
export async function enter({ codes, camera, rtc }) {
  const { host, join } = await import("/switchboard.js");
  const stream = camera && (await navigator.mediaDevices.getUserMedia({ video: { width: 160, height: 120 }, audio: true }));
  window.kinds = [];
  const onTrack = ({ track }) => window.kinds.push(track.kind);
  window.room = await (codes ? join : host)({ name: "Peer", ...codes, ...(rtc && { rtc }), ...(stream && { stream }), onTrack });
  const answer = (channel) => channel.addEventListener("message", ({ data }) => data[0] === "?" && channel.send(data.slice(1)));
  window.room.channel.then(answer, () => {});
  return { code: window.room.code, joinCode: window.room.joinCode };
}

/** Has 20 kB sent there and back, and gives the path that they took. */
export async function echo() {
  const [channel, text] = [await window.room.channel, "0123456789".repeat(2000)];
  const echoed = new Promise((resolve, reject) => {
    channel.addEventListener("message", ({ data }) => data === text && resolve());
    setTimeout(() => reject(new Error("there was no echo")), 30_000);
  });
  channel.send(`?${text}`);
  await echoed;
  return window.room.path();
}

export async function addCamera() {
  const stream = await navigator.mediaDevices.getUserMedia({ video: { width: 160, height: 120 }, audio: true });
  stream.getTracks().forEach((track) => window.room.connection.addTrack(track, stream));
}

/** Waits until this many video tracks have decoded some frames, and as many audio tracks have had packets. */
export async function awaitVideos(count) {
  for (const deadline = Date.now() + 60_000; Date.now() < deadline; await new Promise((resume) => setTimeout(resume, 200))) {
    const inbound = [...(await window.room.connection.getStats()).values()].filter((entry) => entry.type === "inbound-rtp");
    const playing = inbound.filter((entry) => (entry.kind === "video" ? entry.framesDecoded : entry.packetsReceived) > 5);
    if (playing.length === 2 * count) return;
  }
  throw new Error(`${count} videos did not arrive`);
}
