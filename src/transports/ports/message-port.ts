import { RMIConfigurationError, messageOf } from "../../base/errors.js";
import { isObject } from "../../base/kinds.js";
import type { Transport } from "../../link/transport.js";
import { Poster, type PostTarget } from "./poster.js";

type PortListener = (event: never) => void;

/** A MessagePort, a Worker, or a worker's global scope; in a browser, in Node or in Electron. */
export type PortLike = {
  postMessage(message: never, transfer: never): void;
} & (
  | {
      addEventListener(type: never, listener: never): void;
      removeEventListener(type: never, listener: never): void;
    }
  | { on(type: never, listener: never): unknown; off(type: never, listener: never): unknown }
);

interface Port extends PostTarget {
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
  // The others are EventEmitters: a Worker in Node, and Electron's ports and utility processes.
  const isEventTarget = port.addEventListener !== undefined;
  const poster = new Poster(port, isEventTarget || port.terminate !== undefined);
  let listeners: [string, PortListener][] = [];
  return {
    open(events) {
      let hasReceived = false;
      const receive = (data: unknown): void => {
        if (!hasReceived) poster.receivedFirst(data);
        hasReceived = true;
        if (data === null) events.close();
        else events.message(data);
      };
      // Some emitters pass the bare message, and some an event.
      const onMessage = (event: { data?: unknown } | null): void =>
        receive(isEventTarget || (isObject(event) && "data" in event) ? event!.data : event);
      listeners = [
        ["message", onMessage],
        ["close", () => events.close()],
      ];
      if (!isEventTarget) listeners.push(["exit", () => events.close()]);
      // A Web Worker outlives an uncaught error, but one that fails to load will never answer.
      else if (port.terminate) {
        listeners.push([
          "error",
          () => hasReceived || events.close(new Error("the worker failed before it connected")),
        ]);
      }
      for (const [type, listener] of listeners) port[isEventTarget ? "addEventListener" : "on"]!(type, listener);
      poster.onError = (cause) => events.close(new Error(messageOf(cause), { cause }));
      port.start?.();
    },
    send: (bytes) => poster.send(bytes),
    move: (bytes) => poster.move(bytes),
    close() {
      for (const [type, listener] of listeners) port[isEventTarget ? "removeEventListener" : "off"]!(type, listener);
      poster.flush();
      // Not every browser tells a port that its other end has closed.
      port.postMessage(null);
      // On a worker's global scope, `close` would end the worker.
      if (port.start) port.close?.();
    },
  };
}
