// The client of one contender, in a Node process or in a page.
import { operations } from "../operations.mjs";

const OPENED_AT_ONCE = 100;

const clients = [];
const latencies = [];
let operation;
let turn = 0;

/** Opens `count` more connections, and proves each with a call. Returns the milliseconds that it took. */
export async function open(contender, url, count, options) {
  // Not written inside `import()`, where the bundler would take it for a pattern and pull in every contender.
  const path = `../contenders/${contender}.mjs`;
  const { connect } = globalThis.bundledContender ?? (await import(path));
  const openOne = async () => {
    const client = await connect(url, options ?? undefined);
    if ((await client.add(1, 2)) !== 3) throw new Error("Wrong result from a new connection");
    clients.push(client);
  };
  const start = performance.now();
  for (let left = count; left > 0; left -= OPENED_AT_ONCE) {
    await Promise.all(Array.from({ length: Math.min(left, OPENED_AT_ONCE) }, openOne));
  }
  return performance.now() - start;
}

export async function prepare(workload) {
  globalThis.liveObjects = Array.from({ length: workload.liveObjects ?? 0 }, (_, id) => ({ id }));
  operation = await operations[workload.operation](workload, clients, (milliseconds) => latencies.push(milliseconds));
}

/** Runs the workload's operation on each connection, and then a small call, which acknowledges its result. */
export async function useEach(workload) {
  await prepare(workload);
  for (const client of clients) {
    if (!operation.isRight(await operation.call(client, 0), 0)) throw new Error("Wrong result");
    await client.add(1, 2);
  }
}

/** The 99th percentile of the latencies that were recorded since it was last asked, if any were. */
export function takeTail() {
  const sorted = Float64Array.from(latencies.splice(0)).sort();
  return sorted[Math.floor(0.99 * sorted.length)];
}

/** Keeps `inFlight` operations going for `duration` ms, then lets them finish. All of them count, and are checked. */
export async function runSlice(duration, inFlight) {
  const { call, isRight } = operation;
  const firstTurn = turn;
  let running = true;
  async function lane(client) {
    do {
      const mine = turn++;
      if (!isRight(await call(client, mine), mine)) throw new Error(`Wrong result in operation ${mine}`);
    } while (running);
  }
  // A timer, because reading the clock for each call would be a visible part of the fastest calls.
  setTimeout(() => (running = false), duration);
  const start = performance.now();
  await Promise.all(Array.from({ length: inFlight }, (_, index) => lane(clients[index % clients.length])));
  return { count: turn - firstTurn, seconds: (performance.now() - start) / 1000 };
}
