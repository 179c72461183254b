// A TCP relay on loopback that acts as a slow network. It loses nothing, and has no slow start.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { forkChild } from "./child.mjs";

const PACKET_BYTES = 1448;

/** One direction. Nothing enters it before the time `opensAt`. */
function carry(from, to, { roundTrip, bitsPerSecond }, opensAt) {
  const packets = [];
  let busyUntil = opensAt;
  let timer;
  function deliver() {
    to.cork();
    while (packets[0]?.due <= performance.now()) to.write(packets.shift().bytes);
    to.uncork();
    timer = packets[0] && setTimeout(deliver, packets[0].due - performance.now());
  }
  from.on("error", () => to.destroy());
  from.on("data", (chunk) => {
    const step = bitsPerSecond ? PACKET_BYTES : chunk.length;
    busyUntil = Math.max(busyUntil, performance.now());
    for (let start = 0; start < chunk.length; start += step) {
      const bytes = chunk.subarray(start, start + step);
      if (bitsPerSecond) busyUntil += (8000 * bytes.length) / bitsPerSecond;
      packets.push({ bytes, due: busyUntil + roundTrip / 2 });
    }
    if (!timer) deliver();
  });
}

/** Returns the port that leads to `port`. Each connection has the whole rate, each way; without one there is no limit. */
export async function relay(port, link) {
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ port, host: "127.0.0.1", noDelay: true });
    // TCP's own handshake takes the first round trip.
    carry(near, far, link, performance.now() + link.roundTrip);
    carry(far, near, link, 0);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
}

/** Puts a link, `{ roundTrip, bitsPerSecond }`, before a server, in a process of its own. */
export async function startLink(url, link) {
  const child = forkChild(import.meta.url);
  const port = await child.ask("relay", Number(new URL(url).port), link);
  return { url: `ws://127.0.0.1:${port}`, stop: () => child.stop() };
}
