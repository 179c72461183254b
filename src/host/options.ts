import { RMIConfigurationError } from "../base/errors.js";
import { MiB, checkDuration, type Limits } from "../base/limits.js";
import type { RMIConnection } from "../connection/connection.js";
import type { ConnectionOptions } from "../connection/options.js";
import type { AnyFunction } from "../objects/contracts.js";
import type { AnyClass } from "../values/classes.js";
import { warn } from "./errors/log.js";

type Eventually<T> = T | Promise<T>;

/** Declared as a method, so that the options of any identity are options of an unknown one, as with the hooks. */
type LoginLifetime<Identity> = { of(identity: Identity): number }["of"];

/** The server's end of a connection, typed by the `stub` option and the result of `authenticate`. */
export type ServedConnection<Peer, Identity> = RMIConnection<Peer> & { readonly identity: Identity };

/** Each hook may be async, and refuses that one client by throwing. With `retry: true` on the error, it dials again. */
export interface AcceptOptions<Request, Peer = unknown, Identity = unknown> extends Omit<ConnectionOptions, "root"> {
  /** The stub class that each client's root must implement. */
  stub?: AnyClass<Peer & object>;
  /** One object for all clients, or a function that makes one for each. */
  root?: ((connection: ServedConnection<Peer, Identity>) => Eventually<object>) | object;
  /** Milliseconds that a handshake may take, its hooks included. Default: 10,000. */
  connectionTimeout?: number;
  /** `"public"` is a set of defaults for a server that strangers can reach. Default: `"trusted"`. */
  profile?: "public" | "trusted";
  /** Sends errors of classes that are not registered as a bare `Error` with an `id`. Default: only if public. */
  maskErrors?: boolean;
  /** Makes hooks refuse by their results too, and not only by throwing. Default: only if public. */
  strictHooks?: boolean;
  /** Milliseconds after each login until the client must pass `authenticate` again. Default: never. */
  reauthenticateAfter?: number | LoginLifetime<Identity>;
  /** Closing also waits for streams, within `closeTimeout`, except those that `keep` will open again. Default: false. */
  drainStreams?: boolean;
  /** The client's address, for the limits of each. Behind a proxy, take it from the header that the proxy sets. */
  clientAddress?(request: Request): string | undefined;
  /** Runs first, for every socket. */
  validateSocket?(request: Request): unknown;
  /** Its result is `connection.identity`. It runs again for a resume and a later login, with the identity that the session has. */
  authenticate?(credentials: unknown, request: Request, earlierIdentity?: Identity): Eventually<Identity>;
  /** Options that replace the server's for this connection. */
  connectionOptions?(request: Request, protocolVersion: number): Eventually<ConnectionOptions | undefined | void>;
  /** Runs before the client's `connect` resolves. It may call the client. */
  setupConnection?(connection: ServedConnection<Peer, Identity>, request: Request): unknown;
  /** Refuses `pingServer` by throwing, or by any falsy result but `undefined`. Default: allow. */
  validatePingRequest?(credentials: unknown, request: Request): unknown;
  /** Refuses `shutdownServer` likewise. Default: refuse. */
  validateShutdownRequest?(credentials: unknown, request: Request): unknown;
  /** Told of refused clients, and of all that their connections tell "error" listeners. */
  onError?(error: unknown, connection?: RMIConnection): unknown;
  /** Runs once, when the server has closed. */
  onClose?(): unknown;
}

/** The totals of a server. */
export interface ServerStatistics {
  /** Sessions, those that wait for a resume included. */
  connections: number;
  /** What counts against `limits.maxTotalBytes`. */
  heldBytes: number;
  /** Objects that clients hold. */
  exports: number;
  /** Calls that were admitted since the start, and those that have not finished. */
  calls: number;
  runningCalls: number;
  /** Since the start: clients that were turned away or ended, and calls that were refused for a limit. */
  refusals: number;
}

/** @internal What the runtime and the kind of transport add to the options. */
export interface RuntimeAdapter<Request> {
  /** The default of limits.maxTotalBytes. */
  readonly memory?: number;
  /** The address of the other end of the socket. */
  addressOf?(request: Request): string | undefined;
  /** Whether a proxy seems to have passed the request on. */
  isProxied?(request: Request): boolean;
  /** The names and values of its headers, to tell what keeping it costs. */
  headersOf?(request: Request): string[];
  /** Keeps what a later login needs of a request, if that is less than all of it. */
  remember?(request: Request): () => Request;
}

const HOOK_NAMES = [
  "clientAddress",
  "validateSocket",
  "authenticate",
  "connectionOptions",
  "setupConnection",
  "validatePingRequest",
  "validateShutdownRequest",
  "onCallError",
  "onError",
  "onClose",
] as const;

const publicDefaults = { timeout: 30_000, allowRegExp: false, maskErrors: true, strictHooks: true };

const publicLimits: Partial<Limits> = {
  maxMessageBytes: 2 * MiB,
  maxDepth: 64,
  maxItems: 100_000,
  maxReferences: 10_000,
  maxPendingCalls: 1000,
  maxBufferedBytes: 4 * MiB,
  maxBlobBytes: 16 * MiB,
  maxConnectionsPerAddress: 256,
  maxHandshakesPerAddress: 64,
  maxRefusalsPerAddress: 30,
};

/** An option that is there but undefined, as from an unset variable, must not lift a default. */
function overlay<T extends object>(defaults: object | undefined, chosen: T | undefined): T {
  const given = Object.entries(chosen ?? {}).filter(([, value]) => value !== undefined && value !== null);
  return { ...defaults, ...Object.fromEntries(given) } as T;
}

/** The hooks that keep clients out, each with the names that were probably meant for it. */
const GUARDS = [
  ["authenticate", /^auth/i],
  ["validateSocket", /^validateS(?!hutdown)/i],
] as const;

/** @internal The compiler does not see a stray key in options that come from a variable. */
export function checkSpelling<Request>(options: AcceptOptions<Request>): void {
  for (const [hook, pattern] of GUARDS) {
    if (options[hook]) continue;
    const stray = Object.entries(options).find(([key, value]) => typeof value === "function" && pattern.test(key));
    if (!stray) continue;
    const text = `The server has no option ${stray[0]}, and admits clients without it. Did you mean ${hook}?`;
    if (options.profile === "public") throw new RMIConfigurationError(text);
    warn(text);
  }
}

/** @internal The options with their profile's defaults filled in. Hooks keep their `this`, and may be inherited. */
export function applyProfile<Request>(options: AcceptOptions<Request>): AcceptOptions<Request> {
  const { profile = "trusted", reauthenticateAfter = Infinity } = options;
  if (profile !== "public" && profile !== "trusted")
    throw new RMIConfigurationError('profile must be "public" or "trusted"');
  if (typeof reauthenticateAfter !== "function") checkDuration("reauthenticateAfter", reauthenticateAfter, 1);
  const hooks = Object.fromEntries(
    HOOK_NAMES.map((name) => [name, (options[name] as AnyFunction | undefined)?.bind(options)]),
  );
  if (profile === "trusted") return { ...options, ...hooks };
  return { ...overlay(publicDefaults, options), ...hooks, limits: overlay(publicLimits, options.limits) };
}

/**
 * @internal With the methods of a server's subclass that have the names of hooks; nothing if it has none. Its fields
 * count too, and exist only after the base class's constructor.
 */
export function withMethods<Request>(
  options: AcceptOptions<Request>,
  server: object,
): AcceptOptions<Request> | undefined {
  const methods = server as Partial<Record<(typeof HOOK_NAMES)[number], AnyFunction>>;
  const names = HOOK_NAMES.filter((name) => typeof methods[name] === "function");
  if (names.length === 0) return undefined;
  for (const name of names)
    if (options[name]) warn(`The server has both an option and a method ${name}; only the option runs.`);
  return {
    ...options,
    ...Object.fromEntries(names.map((name) => [name, options[name] ?? methods[name]!.bind(server)])),
  };
}

/** @internal With what `connectionOptions` has chosen for one connection. */
export function withChosen<Request>(
  options: AcceptOptions<Request>,
  chosen: ConnectionOptions,
): AcceptOptions<Request> {
  return applyProfile({
    ...options,
    ...chosen,
    limits: { ...options.limits, ...chosen.limits },
  } as AcceptOptions<Request>);
}
