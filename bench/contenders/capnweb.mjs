import { newWebSocketRpcSession, RpcTarget } from "capnweb";
import { createSocketServer, openSocket, WebSocket } from "./sockets.mjs";

// Cap'n Web reads constants from the global, which Node 20 lacks.
globalThis.WebSocket ??= WebSocket;

class Counter extends RpcTarget {
  #count;
  constructor(start) {
    super();
    this.#count = start;
  }
  next() {
    return ++this.#count;
  }
}

export function serve(httpServer, payloads, options) {
  const listeners = [];
  class Api extends RpcTarget {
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
    subscribe(listener) {
      listeners.push(listener.dup());
    }
    publish(events) {
      // A result that is disposed of and never awaited is not sent back.
      for (const event of events) for (const listener of listeners) listener(event)[Symbol.dispose]();
    }
  }
  const api = new Api();
  createSocketServer(httpServer, options).on("connection", (socket) => newWebSocketRpcSession(socket, api));
}

export async function connect(url, { pipelined = true } = {}) {
  const api = newWebSocketRpcSession(await openSocket(url));
  return {
    add: (a, b) => api.add(a, b),
    get: (index) => api.get(index),
    echo: (value) => api.echo(value),
    subscribe: (listener) => api.subscribe(listener),
    publish: (events) => api.publish(events),
    async useCounter(start) {
      // Not awaited: pipelining makes the two calls one round trip, as its README advises.
      const counter = pipelined ? api.counter(start) : await api.counter(start);
      const next = await counter.next();
      counter[Symbol.dispose]();
      return next;
    },
  };
}
