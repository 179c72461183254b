import { RMIConfigurationError } from "../base/errors.js";
import type { Transport } from "../link/transport.js";

type PortListener = (event: never) => void;

/** A MessagePort, a Worker, or a worker's global scope; in a browser or in Node. */
export type PortLike = {
  postMessage(message: never, transfer: never): void;
} & (
  | {
      addEventListener(type: never, listener: never): void;
      removeEventListener(type: never, listener: never): void;
    }
  | { on(type: never, listener: never): unknown; off(type: never, listener: never): unknown }
);

interface Port {
  postMessage(message: unknown, transfer: unknown[]): void;
  addEventListener?(type: string, listener: PortListener): void;
  removeEventListener?(type: string, listener: PortListener): void;
  on(type: string, listener: PortListener): void;
  off(type: string, listener: PortListener): void;
  start?(): void;
  close?(): void;
  terminate?: unknown;
  window?: unknown;
}

/** Carries a connection over a port that is used for nothing else. Call `connect` on both ends. */
export function messagePortTransport(portLike: PortLike): Transport {
  const port = portLike as Port;
  // Any page may post to a window, so it is no private channel.
  if (port?.window === port || typeof port?.postMessage !== "function") {
    throw new RMIConfigurationError("messagePortTransport takes a port or a worker. Post a MessagePort to a window");
  }
  // A Worker in Node is an EventEmitter, and gives its listeners the bare message.
  const isEventTarget = port.addEventListener !== undefined;
  let listeners: [string, PortListener][] = [];
  return {
    open(events) {
      let heard = false;
      const receive = (data: unknown): void => {
        heard = true;
        if (data === null) events.close();
        else events.message(data);
      };
      listeners = [
        ["message", isEventTarget ? (event: MessageEvent) => receive(event.data) : receive],
        [isEventTarget ? "close" : "exit", () => events.close()],
      ];
      // A Web Worker outlives an uncaught error, but one that fails to load will never answer.
      if (isEventTarget && port.terminate) {
        listeners.push(["error", () => heard || events.close(new Error("the worker failed before it connected"))]);
      }
      for (const [type, listener] of listeners) port[isEventTarget ? "addEventListener" : "on"]!(type, listener);
      port.start?.();
    },
    // Without `acceptsViews` these bytes are a copy that nobody else has, so they can be moved.
    send: (bytes) => port.postMessage(bytes, [bytes.buffer]),
    close() {
      for (const [type, listener] of listeners) port[isEventTarget ? "removeEventListener" : "off"]!(type, listener);
      // Not every browser tells a port that its other end has closed.
      port.postMessage(null, []);
      // On a worker's global scope, `close` would end the worker.
      if (port.start) port.close?.();
    },
  };
}
