// The contender for any build of farcall. It is not one itself.

/** `loadServerParts` gives `Topic`, `RMIServer` and, if the build has it, `transfer`, which a page does not load. */
export function contenderFor({ connect: connectTo, release, RemoteObject }, loadServerParts) {
  class Counter extends RemoteObject {
    #count;
    constructor(start) {
      super();
      this.#count = start;
    }
    next() {
      return ++this.#count;
    }
  }

  async function makeRoot(payloads, transfers) {
    const { Topic, transfer } = await loadServerParts();
    let topic;
    class Api {
      add(a, b) {
        return a + b;
      }
      get(index) {
        return transfers && transfer ? transfer(payloads[index]) : payloads[index];
      }
      echo(value) {
        return value;
      }
      counter(start) {
        return new Counter(start);
      }
      counters(count) {
        return Array.from({ length: count }, (_, start) => new Counter(start));
      }
      subscribe(listener) {
        topic ??= new Topic();
        topic.subscribe(listener);
      }
      publish(events) {
        for (const event of events) topic.publish(event);
      }
    }
    return new Api();
  }

  async function serve(httpServer, payloads, { transfer, ...options } = {}) {
    const { RMIServer } = await loadServerParts();
    await new RMIServer({ httpServer, root: await makeRoot(payloads, transfer), ...options }).start();
  }

  async function connect(url, { compression } = {}) {
    const { root: api } = await connectTo(url, { compression });
    const held = [];
    return {
      add: (a, b) => api.add(a, b),
      get: (index) => api.get(index),
      echo: (value) => api.echo(value),
      subscribe: (listener) => api.subscribe(listener),
      publish: (events) => api.publish(events),
      async useCounter(start) {
        const counter = await api.counter(start);
        const next = await counter.next();
        release(counter);
        return next;
      },
      async useCounters(count) {
        const counters = await api.counters(count);
        const next = await counters.at(-1).next();
        for (const counter of counters) release(counter);
        return next;
      },
      async holdCounters(count) {
        held.push(await api.counters(count));
      },
    };
  }

  return { Counter, makeRoot, serve, connect };
}
