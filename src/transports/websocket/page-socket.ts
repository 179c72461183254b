// `#socket` in pages. Elsewhere that is node-socket.ts.
// The browser's side is named, since tools that take the `browser` condition need not read that package's `browser` field.
// @ts-expect-error Only its main file has declarations.
import PageWebSocket from "isomorphic-ws/browser.js";
import type { Transport } from "../../link/transport.js";
import { SocketTransport } from "./socket-transport.js";

/** @internal */
export function openSocket(url: URL): Transport {
  // A polyfill may have been installed after the import.
  return new SocketTransport(new (PageWebSocket ?? WebSocket)(url.href), url);
}
