import { openSocket } from "#socket";
import { RMIConfigurationError } from "../../base/errors.js";
import type { Transport } from "../../link/transport.js";
import type { WebSocketOptions } from "../node/node-socket.js";

export type { WebSocketOptions };

/** @internal Takes ws:, wss:, http: and https: addresses, and in a page relative ones. */
export function webSocketDialler(address: string | URL, options: WebSocketOptions): () => Transport {
  let url: URL | undefined;
  try {
    url = new URL(address, globalThis.location?.href);
  } catch {
    // Reported below.
  }
  if (!url || !/^(ws|http)s?:$/.test(url.protocol)) {
    throw new RMIConfigurationError("The address must start with ws://, wss://, http:// or https://");
  }
  // React Native's URL has no setters.
  const socketUrl = new URL(url.href.replace(/^http/, "ws").replace(/#.*/, ""));
  return () => openSocket(socketUrl, options);
}
