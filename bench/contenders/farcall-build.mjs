// The contender for any build of farcall. It is not one itself.

/** `loadServerParts` gives `Topic` and `RMIServer`, which a page does not load. */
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

  async function serve(httpServer, payloads, options) {
    const { Topic, RMIServer } = await loadServerParts();
    let topic;
    class Api {
      add(a, b) {
        return a + b;
      }
      get(index) {
        return payloads[index];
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
      publish(event) {
        topic.publish(event);
      }
    }
    await new RMIServer({ httpServer, root: new Api(), ...options }).start();
  }

  async function connect(url, options) {
    const { root: api } = await connectTo(url, options);
    const held = [];
    return {
      add: (a, b) => api.add(a, b),
      get: (index) => api.get(index),
      echo: (value) => api.echo(value),
      subscribe: (listener) => api.subscribe(listener),
      publish: (event) => api.publish(event),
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

  return { Counter, serve, connect };
}
