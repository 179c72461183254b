import { RMIConfigurationError } from "../base/errors.js";
import { isA, isObject } from "../base/kinds.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import type { RMIConnection } from "../connection/connection.js";
import { dial, type DialOptions, type TransportFactory } from "../connection/dialler.js";
import { allFeatures } from "../connection/features.js";
import { CONNECTION_OPTIONS } from "../connection/options.js";
import type { Transport } from "../link/transport.js";
import type { Remote, StubProxy } from "../objects/remote-types.js";
import type { AnyClass } from "../values/classes.js";
import { webSocketDialler, type WebSocketOptions } from "./websocket/websocket.js";

type Target = string | URL | Transport;
type Asked<T> = T | undefined | (() => T | undefined | Promise<T | undefined>);

/** An address, a transport, or a function that returns either and is called before each attempt. */
export type ConnectTarget = Target | (() => Target | Promise<Target>);

export interface ConnectOptions extends DialOptions, Omit<WebSocketOptions, "headers" | "tls"> {
  /** In Node: headers for the upgrade request, or a function that returns them before each attempt. */
  headers?: Asked<Record<string, string>>;
  /** In Node: options of `tls.connect`, such as `ca`, `cert` and `key`, or a function that returns them likewise. */
  tls?: Asked<object>;
}

type SocketOptions = Omit<ConnectOptions, keyof DialOptions>;

function isAddress(target: unknown): target is string | URL {
  return typeof target === "string" || isA(target, "URL");
}

function checkTransport(target: unknown): Transport {
  const methods = Object(target) as Record<string, unknown>;
  if (["open", "send", "close"].every((name) => typeof methods[name] === "function")) return target as Transport;
  throw new RMIConfigurationError("The target must be an address, a Transport, or a function that gives either");
}

function dialling(address: string | URL, options: SocketOptions): TransportFactory {
  const asked = { ...options } as WebSocketOptions;
  const open = webSocketDialler(address, asked);
  const functions = (["headers", "tls"] as const).filter((name) => typeof options[name] === "function");
  if (functions.length === 0) return open;
  return async () => {
    for (const name of functions) {
      const value = (asked[name] = await (options[name] as () => Promise<never>)());
      if (value !== undefined && !isObject(value)) throw new RMIConfigurationError(`${name} must give an object`);
    }
    return open();
  };
}

/** @internal */
export function toTransport(target: ConnectTarget, options: SocketOptions): Transport | TransportFactory {
  if (typeof target !== "function") return isAddress(target) ? dialling(target, options) : checkTransport(target);
  return async () => {
    const given = await target();
    return isAddress(given) ? dialling(given, options)() : checkTransport(given);
  };
}

export function connectOptionNames(): OptionNames<ConnectOptions> {
  return { ...CONNECTION_OPTIONS, auth: 0, signal: 0, waitForServer: 0, headers: 0, tls: 0, agent: 0, compression: 0 };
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
  warnOfUnknownOptions(options, connectOptionNames());
  return dial(toTransport(target, options), options, allFeatures);
}
