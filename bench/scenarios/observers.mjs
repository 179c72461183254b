// What a small call costs while something observes it. The client observes, and the server does not.
import { forkChild } from "../harness/child.mjs";
import { startChromium } from "../harness/page.mjs";
import { formatRatio } from "../harness/report.mjs";

const CLIENT = "farcall-observed";
const IN_FLIGHT = 256;
const WARM_UP_MS = 1000;
const SLICE_MS = 300;

const CASES = [
  { runtime: "Node", observer: "nothing", label: "Nothing" },
  { runtime: "Node", observer: "statistics", label: "collectStatistics" },
  { runtime: "Node", observer: "trace", label: "traceLevel: 3" },
  { runtime: "Node", observer: "telemetry", label: "telemetry()" },
  { runtime: "Chromium", observer: "nothing", label: "Nothing" },
  { runtime: "Chromium", observer: "inspector", label: "inspect()" },
];

export async function serve() {
  const { RMIServer } = await import("../../dist/node/server/index.js");
  const root = { add: (a, b) => a + b };
  const server = await new RMIServer({ host: "127.0.0.1", root }).start();
  return `ws://127.0.0.1:${server.port}`;
}

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

async function measureSlice(client) {
  const before = await client.ask("cpuTime");
  const { count, seconds } = await client.ask("runSlice", SLICE_MS, IN_FLIGHT);
  return { rate: count / seconds, cpu: ((await client.ask("cpuTime")) - before) / count };
}

export default async function run({ slices }) {
  const server = forkChild(import.meta.url);
  const chromium = await startChromium();
  const entrants = [];
  try {
    const url = await server.ask("serve");
    for (const one of CASES) {
      const client =
        one.runtime === "Node"
          ? forkChild(new URL("../harness/client.mjs", import.meta.url))
          : await chromium.openPage(CLIENT);
      entrants.push({ ...one, client, samples: [] });
      await client.ask("open", CLIENT, url, 1, { observer: one.observer });
      await client.ask("prepare", { operation: "add" });
      await client.ask("runSlice", WARM_UP_MS, IN_FLIGHT);
    }
    for (let slice = 0; slice < slices; slice++) {
      for (const { client, samples } of entrants) samples.push(await measureSlice(client));
    }
  } finally {
    for (const { client } of entrants) await client.stop();
    await Promise.all([chromium.close(), server.stop()]);
  }

  const results = entrants.map(({ runtime, label, samples }) => ({
    runtime,
    label,
    rate: median(samples.map(({ rate }) => rate)),
    cpu: median(samples.map(({ cpu }) => cpu)),
  }));
  return {
    title: `Small calls with an observer on the client, ${IN_FLIGHT} in flight`,
    columns: ["Client", "Observer", "Calls/s", "To nothing", "Client CPU µs/call", "Added µs/call"],
    rows: results.map(({ runtime, label, rate, cpu }) => {
      const plain = results.find((other) => other.runtime === runtime);
      return [runtime, label, rate, formatRatio(rate / plain.rate), cpu, cpu - plain.cpu];
    }),
    note: `Medians of ${slices} slices of ${SLICE_MS} ms. The trace's lines are made but not written. telemetry() records every span and duration with the SDK, whose exporter discards them. The inspector's list is in sight.`,
  };
}
