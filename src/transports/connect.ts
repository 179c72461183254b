import { isA } from "../base/kinds.js";
import type { RMIConnection } from "../connection/connection.js";
import { dial, type DialOptions, type TransportFactory } from "../connection/dialler.js";
import { allFeatures } from "../connection/features.js";
import type { Transport } from "../link/transport.js";
import type { Remote, StubProxy } from "../objects/remote-types.js";
import type { AnyClass } from "../values/classes.js";
import { webSocketDialler, type WebSocketOptions } from "./websocket.js";

/** An address, a transport, or a function that makes one (which allows reconnecting). */
export type ConnectTarget = string | URL | Transport | TransportFactory;

export interface ConnectOptions extends DialOptions, WebSocketOptions {}

/** @internal */
export function toTransport(target: ConnectTarget, options: WebSocketOptions): Transport | TransportFactory {
  return typeof target === "string" || isA(target, "URL")
    ? webSocketDialler(target as URL, options)
    : (target as Transport);
}

/** Connects, and resolves when the peer's root is ready for calls. With `stub`, the root is an instance of it. */
export function connect<Stub extends object>(
  target: ConnectTarget,
  options: ConnectOptions & { stub: AnyClass<Stub> },
): Promise<RMIConnection<StubProxy<Stub>>>;
export function connect<Root = unknown>(
  target: ConnectTarget,
  options?: ConnectOptions,
): Promise<RMIConnection<Remote<Root>>>;
export async function connect(target: ConnectTarget, options: ConnectOptions = {}): Promise<RMIConnection> {
  return dial(toTransport(target, options), options, allFeatures);
}
