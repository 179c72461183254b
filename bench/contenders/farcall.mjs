// farcall as built in dist/, with its default options.
import { connect as connectTo, release, RemoteObject } from "../../dist/index.js";

export class Counter extends RemoteObject {
  #count;
  constructor(start) {
    super();
    this.#count = start;
  }
  next() {
    return ++this.#count;
  }
}

export async function serve(httpServer, payloads, options) {
  const { Topic } = await import("../../dist/index.js");
  const { RMIServer } = await import("../../dist/server/index.js");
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

export async function connect(url, options) {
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
