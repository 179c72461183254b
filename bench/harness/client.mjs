// The client of one contender, in a Node process or in a page.
import { operations } from "../operations.mjs";

const OPENED_AT_ONCE = 100;

const clients = [];
let operation;
let turn = 0;

/** Opens `count` more connections, and proves each with a call. */
export async function open(contender, url, count) {
  // Not written inside `import()`, where the bundler would take it for a pattern and pull in every contender.
  const path = `../contenders/${contender}.mjs`;
  const { connect } = globalThis.bundledContender ?? (await import(path));
  const openOne = async () => {
    const client = await connect(url);
    if ((await client.add(1, 2)) !== 3) throw new Error("Wrong result from a new connection");
    clients.push(client);
  };
  for (let left = count; left > 0; left -= OPENED_AT_ONCE) {
    await Promise.all(Array.from({ length: Math.min(left, OPENED_AT_ONCE) }, openOne));
  }
}

export async function prepare(workload) {
  operation = await operations[workload.operation](workload, clients);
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
