// How soon dropped objects are freed, and at what cost, with default options and a client in each engine.
// ENGINES and CASES choose among them, with commas. Cases that mostly wait run in all engines at once.
import { setTimeout } from "node:timers/promises";
import { forkChild } from "../harness/child.mjs";
import { engines, startEngine } from "../harness/engines.mjs";
import { formatNumber } from "../harness/report.mjs";

const MB = 1_000_000;
const HOLD_SECONDS = 150;
const COST_SECONDS = 150;
/** For a browser's start, and the collections that a growing heap brings by itself. */
const SETTLE_SECONDS = 20;
const LONGEST_WAIT_SECONDS = 150;

let alive = 0;
let peakAlive = 0;
let allFreed = () => {};

export async function serve(options) {
  const { RemoteObject, onUnreferenced } = await import("../../dist/node/index.js");
  const { RMIServer } = await import("../../dist/node/server/index.js");
  class Thing extends RemoteObject {
    #data;
    constructor(bytes) {
      super();
      this.#data = bytes ? Buffer.alloc(bytes, 1) : [];
      peakAlive = Math.max(peakAlive, ++alive);
    }
    size() {
      return this.#data.length;
    }
    [onUnreferenced]() {
      if (--alive === 0) allFreed();
    }
  }
  const root = { make: (bytes) => new Thing(bytes) };
  return (await new RMIServer({ root, origins: () => true, profile: "trusted", ...options }).start()).url;
}

export const peaks = () => ({ objects: peakAlive, resident: (process.resourceUsage().maxRSS * 1024) / MB });

export async function untilFreed() {
  if (alive === 0) throw new Error("They were freed while they were held");
  await Promise.race([new Promise((resolve) => (allFreed = resolve)), setTimeout(1000 * LONGEST_WAIT_SECONDS)]);
  return alive === 0;
}

async function withPair(engine, { serverOptions = {}, clientOptions = {} }, measure) {
  const client = await startEngine(engine, new URL("../holder.mjs", import.meta.url));
  const server = forkChild(import.meta.url);
  try {
    await client.ask("open", await server.ask("serve", serverOptions), clientOptions);
    return await measure(client, server);
  } finally {
    await Promise.all([client.stop(), server.stop()]);
  }
}

const slowLeak = (engine) =>
  withPair(engine, {}, async (client, server) => {
    await setTimeout(1000 * SETTLE_SECONDS);
    const pause = await client.ask("fetchSlowly", { seconds: 60, bytes: 5 * MB });
    return [(await server.ask("peaks")).resident, pause];
  });

const secondsToFree = (count, holdSeconds) => (engine) =>
  withPair(engine, {}, async (client, server) => {
    await client.ask("fetchAndKeep", count);
    await setTimeout(1000 * holdSeconds);
    const freed = server.ask("untilFreed");
    const droppedAt = performance.now();
    await client.ask("drop");
    return [(await freed) ? (performance.now() - droppedAt) / 1000 : Infinity];
  });

/** The CPU time of all the engine's threads and processes, less that of a twin that never prompts. */
async function cost(engine) {
  const measure = (promptCollections) =>
    withPair(engine, { clientOptions: { promptCollections } }, async (client) => {
      await client.ask("growHeap", 3_000_000);
      await setTimeout(1000 * SETTLE_SECONDS);
      const before = await client.usage();
      const pause = await client.ask("fetchSlowly", { seconds: COST_SECONDS, bytes: 0, keeps: true });
      const { cpuSeconds, peakBytes } = await client.usage();
      return { cpu: cpuSeconds - before.cpuSeconds, pause, peakBytes };
    });
  const [on, off] = await Promise.all([measure(true), measure(false)]);
  return [(100 * (on.cpu - off.cpu)) / COST_SECONDS, on.pause, off.pause, (on.peakBytes - off.peakBytes) / MB];
}

const fastLoop = (serverOptions) => (engine) =>
  withPair(engine, { serverOptions }, async (client, server) => [
    await client.ask("fetchFast", 150_000, 256),
    (await server.ask("peaks")).objects,
  ]);

/** Each gives a figure for each of its `rows`. `must` and `aim` bound the first. */
const cases = {
  leak: {
    measure: slowLeak,
    rows: ["Five objects of 5 MB dropped a second: the server's peak, MB", "… the client's longest pause, ms"],
    must: 350,
    aim: 150,
  },
  idle: { measure: secondsToFree(200, 0), rows: ["200 objects dropped, then idle: seconds"], must: 15, aim: 3 },
  held: {
    measure: secondsToFree(1, HOLD_SECONDS),
    rows: [`An object dropped after ${HOLD_SECONDS} s: seconds`],
    must: 120,
    aim: 30,
  },
  cost: {
    measure: cost,
    rows: [
      "Three million live objects: CPU time for prompts, %",
      "… the longest pause, ms",
      "… without prompts",
      "… resident memory for prompts, MB",
    ],
    must: 2,
    aim: 0.5,
  },
  fast: {
    measure: fastLoop({ limits: { maxReferences: 20_000 } }),
    rows: ["A fast loop at `maxReferences: 20000`: limit errors", "… the most objects alive"],
    must: 0,
    isBusy: true,
  },
  public: {
    measure: fastLoop({ profile: "public" }),
    rows: ["A fast loop in the public profile: limit errors", "… the most objects alive"],
    must: 0,
    isBusy: true,
  },
};

export default async function run() {
  const rows = [];
  const targets = [];
  for (const name of process.env.CASES?.split(",") ?? Object.keys(cases)) {
    if (!Object.hasOwn(cases, name)) throw new Error(`Unknown case "${name}"`);
    const { measure, rows: titles, must, aim, isBusy } = cases[name];
    const results = [];
    if (isBusy) for (const engine of engines) results.push(await measure(engine));
    else results.push(...(await Promise.all(engines.map(measure))));
    console.error(`lifetimes: ${name}: ${JSON.stringify(results)}`);
    rows.push(...titles.map((title, row) => [title, ...results.map((figures) => figures[row])]));
    const worst = Math.max(...results.map(([figure]) => figure));
    for (const [level, bound] of Object.entries({ must, aim })) {
      if (bound === undefined) continue;
      const outcome = worst <= bound ? "met" : "**missed**";
      targets.push([titles[0], level, `≤ ${bound}`, "the worst engine", formatNumber(worst), outcome]);
    }
  }
  return { title: "Dropped objects, by the client's engine", columns: ["Case", ...engines], rows, targets };
}
