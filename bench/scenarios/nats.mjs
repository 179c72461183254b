// Small calls through a broker: farcall against NATS's own request and reply with JSON. The two take turns.
import { connect } from "@nats-io/transport-node";
import { runNatsServer } from "../../scripts/nats-server.mjs";
import { forkChild } from "../harness/child.mjs";
import { SLICE_MS } from "../harness/driver.mjs";
import { formatRatio, verdict } from "../harness/report.mjs";

const PLAIN = "NATS request and reply, JSON";
const FARCALL = "farcall over NATS";
// The heavy load goes first: one call at a time makes too few to get either side compiled.
const LOADS = [{ inFlight: 256, target: { atLeast: 3 } }, { inFlight: 1 }];

// Longer than elsewhere: with a third process on the cores, the compiler gets its turn later.
const WARM_UP_MS = 4000;

const api = { add: (a, b) => a + b };
const loadFarcall = () => import("../../dist/node/nats/index.js");

const styles = {
  [PLAIN]: {
    async serve(nats) {
      nats.subscribe("add", {
        queue: "adders",
        callback: (_error, message) => void message.respond(JSON.stringify(api.add(...message.json()))),
      });
      await nats.flush();
    },
    async open(nats) {
      return async (a, b) => (await nats.request("add", JSON.stringify([a, b]), { timeout: 30_000 })).json();
    },
  },
  [FARCALL]: {
    async serve(nats) {
      await (await loadFarcall()).serveOnNats(nats, "adder", { root: api });
    },
    async open(nats) {
      const { root } = await (await loadFarcall()).connectOverNats(nats, "adder");
      return (a, b) => root.add(a, b);
    },
  },
};

// By default the client captures a stack for each request, which slows plain NATS.
const connectTo = (servers) => connect({ servers, noAsyncTraces: true });

export async function serve(style, url) {
  await styles[style].serve(await connectTo(url));
}

let add;

export async function open(style, url) {
  add = await styles[style].open(await connectTo(url));
}

/** Keeps `inFlight` calls going for `duration` ms, checks each, and returns their rate. */
export async function runSlice(duration, inFlight) {
  let [count, running] = [0, true];
  async function lane() {
    do {
      const mine = count++;
      if ((await add(mine, 2)) !== mine + 2) throw new Error(`Wrong result in call ${mine}`);
    } while (running);
  }
  setTimeout(() => (running = false), duration);
  const start = performance.now();
  await Promise.all(Array.from({ length: inFlight }, lane));
  return (1000 * count) / (performance.now() - start);
}

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

async function compare(pairs, inFlight, slices) {
  const rates = pairs.map(() => []);
  for (const { client } of pairs) await client.ask("runSlice", WARM_UP_MS, inFlight);
  for (let round = 0; round < slices; round++) {
    for (const [index, { client }] of pairs.entries())
      rates[index].push(await client.ask("runSlice", SLICE_MS, inFlight));
  }
  return rates.map(median);
}

export default async function run({ slices }) {
  const table = {
    title: "Small calls over NATS, a second",
    columns: ["Calls in flight", PLAIN, FARCALL, "Ratio"],
    rows: [],
    targets: [],
    note: `Client, broker and service are three processes on loopback, warmed up for ${WARM_UP_MS} ms. The NATS client runs with noAsyncTraces.`,
  };
  const broker = await runNatsServer();
  const fork = () => forkChild(import.meta.url);
  const pairs = [PLAIN, FARCALL].map((style) => ({ style, server: fork(), client: fork() }));
  try {
    for (const { style, server, client } of pairs) {
      await server.ask("serve", style, broker.url);
      await client.ask("open", style, broker.url);
    }
    for (const { inFlight, target } of LOADS) {
      const [plain, farcall] = await compare(pairs, inFlight, slices);
      const ratio = farcall / plain;
      table.rows.push([inFlight, plain, farcall, formatRatio(ratio)]);
      if (!target) continue;
      const { bound, outcome } = verdict(ratio, target);
      const title = `${inFlight} small calls in flight over NATS`;
      table.targets.push([title, "must", `rate ${bound}`, PLAIN, formatRatio(ratio), outcome]);
    }
    return table;
  } finally {
    await Promise.all(pairs.flatMap(({ server, client }) => [server.stop(), client.stop()]));
    await broker.stop();
  }
}
