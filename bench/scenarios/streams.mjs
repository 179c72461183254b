// A long stream from server to client: its rate, the memory that it takes, and the latency of small calls beside it.
import { setTimeout as sleep } from "node:timers/promises";
import { forkChild } from "../harness/child.mjs";
import { formatRatio, verdict } from "../harness/report.mjs";

export { relay } from "../harness/link.mjs";

const KiB = 1024;
const GiB = KiB ** 3;
const MEMORY_TARGET = 150e6;
const CASES = [
  { name: "1 GiB in chunks of 64 KiB", size: 64 * KiB, count: GiB / (64 * KiB), roundTrip: 0 },
  { name: "1 GiB in chunks of 64 KiB", size: 64 * KiB, count: GiB / (64 * KiB), roundTrip: 50 },
  { name: "1 GiB in chunks of 8 MiB", size: 8 * KiB * KiB, count: 128, roundTrip: 0 },
  { name: "A million numbers", size: 0, count: 1e6, roundTrip: 0 },
];

let residentBefore;

export function markMemory() {
  residentBefore = process.memoryUsage.rss();
}

/** The kernel's own record of the peak, so that none is missed between samples. */
export const extraMemory = () => process.resourceUsage().maxRSS * KiB - residentBefore;

export async function serve() {
  const { RMIServer } = await import("../../dist/node/server/index.js");
  const root = {
    add: (a, b) => a + b,
    async *items(size, count) {
      const chunk = new Uint8Array(size);
      for (let index = 0; index < count; index++) {
        chunk[0] = chunk[size - 1] = index;
        yield size ? chunk : index;
      }
    },
  };
  return (await new RMIServer({ port: 0, root }).start()).port;
}

/** Milliseconds that a small call takes, with a pause after each so that they add little load. */
async function latencies(api, goOn) {
  const times = [];
  do {
    const startedAt = performance.now();
    if ((await api.add(times.length, 1)) !== times.length + 1) throw new Error("Wrong sum");
    times.push(performance.now() - startedAt);
    await sleep(2);
  } while (goOn(times.length));
  times.sort((a, b) => a - b);
  return [0.5, 0.99].map((share) => times[Math.floor(share * times.length)]);
}

export async function download(port, size, count) {
  const { connect } = await import("../../dist/node/index.js");
  const { root: api } = await connect(`ws://127.0.0.1:${port}`);
  const [idle] = await latencies(api, (made) => made < 40);
  markMemory();
  let received = 0;
  const beside = latencies(api, () => received < count);
  const startedAt = performance.now();
  for await (const item of await api.items(size, count)) {
    const mark = received % 256;
    const right = size ? item.length === size && item[0] === mark && item[size - 1] === mark : item === received;
    if (!right) throw new Error(`Item ${received} is wrong`);
    received++;
  }
  const seconds = (performance.now() - startedAt) / 1000;
  if (received !== count) throw new Error(`${received} of ${count} items arrived`);
  return { seconds, idle, beside: await beside };
}

export default async function run() {
  const rows = [];
  const targets = [];
  for (const { name, size, count, roundTrip } of CASES) {
    const children = Array.from({ length: roundTrip ? 3 : 2 }, () => forkChild(import.meta.url));
    const [server, client, middle] = children;
    try {
      const port = await server.ask("serve");
      const dialled = middle ? await middle.ask("relay", port, { roundTrip }) : port;
      await server.ask("markMemory");
      const { seconds, idle, beside } = await client.ask("download", dialled, size, count);
      const extra = [await server.ask("extraMemory"), await client.ask("extraMemory")];
      const rates = [size ? (size * count) / 1e6 / seconds : "", count / seconds];
      rows.push([name, roundTrip, ...rates, ...extra.map((bytes) => bytes / 1e6), idle, ...beside]);
      if (!size) continue;
      const ratio = Math.max(...extra) / MEMORY_TARGET;
      const { bound, outcome } = verdict(ratio, { below: 1 });
      const label = `${name}, ${roundTrip ? `${roundTrip} ms round trip` : "loopback"}`;
      targets.push([label, "must", `extra memory on each side ${bound}`, "150 MB", formatRatio(ratio), outcome]);
    } finally {
      await Promise.all(children.map((child) => child.stop()));
    }
  }
  return {
    title: "A stream from server to client, with small calls beside it",
    columns: [
      "Stream",
      "Added round trip, ms",
      "MB/s",
      "Items/s",
      "Server's extra MB",
      "Client's extra MB",
      "Call before it: median ms",
      "Call beside it: median ms",
      "99th percentile ms",
    ],
    rows,
    targets,
    note: "Extra memory is the peak resident size of the process, less its resident size before the stream.",
  };
}
