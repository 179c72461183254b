// What a client does in one operation, and how its result is checked: the same code for every contender.
// Each takes the workload, the open clients and a function that records a latency, and returns
// `{ call(client, turn), isRight(result, turn) }`.
import { makePayloads, matches } from "./payloads.mjs";

// Keeps numbers the same length on the wire, however many turns a contender gets through.
const numberFor = (turn) => turn % 50_000;
const eventOf = (sequence) => ({ sequence, symbol: "ACME", price: 100.25 + (sequence % 100) });

/** An operation whose result is a payload. One result is compared in full first; later ones are sampled. */
async function payloadOperation(payloads, client, call) {
  if (!matches(await call(client, 0), payloads[0])) throw new Error("The payload arrived changed");
  return { call, isRight: (result, turn) => matches(result, payloads[turn % payloads.length], turn) };
}

export const operations = {
  add: () => ({
    call: (client, turn) => client.add(numberFor(turn), 7),
    isRight: (sum, turn) => sum === numberFor(turn) + 7,
  }),

  /** Reading the clock twice would be a visible part of a call that shares its frame, but not of one that has its own. */
  timedAdd(_, __, record) {
    const { call, isRight } = operations.add();
    return {
      async call(client, turn) {
        const start = performance.now();
        const sum = await call(client, turn);
        record(performance.now() - start);
        return sum;
      },
      isRight,
    };
  },

  get(workload, clients) {
    const payloads = makePayloads(workload);
    return payloadOperation(payloads, clients[0], (client, turn) => client.get(turn % payloads.length));
  },

  echo(workload, clients) {
    const payloads = makePayloads(workload);
    return payloadOperation(payloads, clients[0], (client, turn) => client.echo(payloads[turn % payloads.length]));
  },

  /** Makes a counter, calls it and releases it, while `held` others stay alive. */
  async useCounter({ held }, clients) {
    if (held) await clients[0].holdCounters(held);
    return {
      call: (client, turn) => client.useCounter(numberFor(turn)),
      isRight: (next, turn) => next === numberFor(turn) + 1,
    };
  },

  /** Gets `size` counters in one result, calls the last and releases them all. */
  useCounters: ({ size }) => ({
    call: (client) => client.useCounters(size),
    isRight: (next) => next === size,
  }),

  /** Publishes `burst` events in one call, and ends when every connection has had them. Only one may be in flight. */
  async broadcast({ burst = 1 }, clients, record) {
    let current;
    let wrong = 0;
    async function subscribe(client) {
      let next = 0;
      await client.subscribe((event) => {
        record(performance.now() - current.start);
        if (!matches(event, current.events[next++ % burst], 0)) wrong++;
        if (--current.missing === 0) current.resolve();
      });
    }
    await Promise.all(clients.map(subscribe));
    return {
      async call(client, turn) {
        const events = Array.from({ length: burst }, (_, index) => eventOf(turn * burst + index));
        const missing = burst * clients.length;
        const delivered = new Promise((resolve) => (current = { events, resolve, missing, start: performance.now() }));
        await Promise.all([client.publish(events), delivered]);
      },
      isRight: () => wrong === 0,
    };
  },
};
