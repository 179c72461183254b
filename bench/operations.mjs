// What a client does in one operation, and how its result is checked: the same code for every contender.
// Each takes the workload and the open clients, and returns `{ call(client, turn), isRight(result, turn) }`.
import { makePayloads, matches } from "./payloads.mjs";

// Keeps numbers the same length on the wire, however many turns a contender gets through.
const numberFor = (turn) => turn % 50_000;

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

  /** Publishes one event, and ends when every connection has had it. Only one may be in flight. */
  async broadcast(_, clients) {
    let current;
    let wrong = 0;
    async function subscribe(client) {
      let lastSequence = -1;
      await client.subscribe((event) => {
        const isRight = event.sequence > lastSequence && matches(event, current.event, 0);
        lastSequence = event.sequence;
        if (!isRight) wrong++;
        if (--current.missing === 0) current.resolve();
      });
    }
    await Promise.all(clients.map(subscribe));
    return {
      async call(client, sequence) {
        const event = { sequence, symbol: "ACME", price: 100.25 + (sequence % 100) };
        const delivered = new Promise((resolve) => (current = { event, resolve, missing: clients.length }));
        await Promise.all([client.publish(event), delivered]);
      },
      isRight: () => wrong === 0,
    };
  },
};
