import { RMIConfigurationError } from "../base/errors.js";
import { MiB, checkDuration, type Limits } from "../base/limits.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import type { RMIConnection } from "../connection/connection.js";
import { CONNECTION_OPTIONS, type ConnectionOptions } from "../connection/options.js";
import type { AnyFunction } from "../objects/contracts.js";
import type { AnyClass } from "../values/classes.js";
import { warn } from "./errors/log.js";

type Eventually<T> = T | Promise<T>;

/** Declared as a method, like the hooks, so that options for any identity are assignable to those for `unknown`. */
type LoginLifetime<Identity> = { of(identity: Identity): number }["of"];

/** The server's end of a connection, typed by the `stub` option and the result of `authenticate`. */
export type ServedConnection<Peer, Identity> = RMIConnection<Peer> & { readonly identity: Identity };

/**
 * Each hook may be async, and refuses a client by throwing. The client keeps trying if the error has `retry: true` or is
 * a network error. Otherwise a client that was admitted before gets one second attempt, unless the error has
 * `retry: false`.
 */
export interface AcceptOptions<Request, Peer = unknown, Identity = unknown> extends Omit<ConnectionOptions, "root"> {
  /** The stub class that each client's root must implement. */
  stub?: AnyClass<Peer & object>;
  /** One object for all clients, or a function that makes one for each. */
  root?: ((connection: ServedConnection<Peer, Identity>) => Eventually<object>) | object;
  /** Milliseconds that a handshake may take, its hooks included. Default: 10,000. */
  connectionTimeout?: number;
  /** `"public"` is a set of defaults for a server that untrusted clients can reach. Default: `"trusted"`. */
  profile?: "public" | "trusted";
  /** Sends errors of classes that are not registered as a bare `Error` with an `id`. Default: only if public. */
  maskErrors?: boolean;
  /** Makes hooks refuse by their results too, and not only by throwing. Default: only if public. */
  strictHooks?: boolean;
  /** Milliseconds after each login until the client must pass `authenticate` again. Default: never. */
  reauthenticateAfter?: number | LoginLifetime<Identity>;
  /** Closing also waits for streams, within `closeTimeout`, except those that `keep` will open again. Default: false. */
  drainStreams?: boolean;
  /** The client's address, for the limits per address. Behind a reverse proxy, read it from the proxy's header. */
  clientAddress?(request: Request): string | undefined;
  /** Runs first, for every socket. */
  validateSocket?(request: Request): unknown;
  /** Returns `connection.identity`. It runs again for a resume and for each later login, with the session's identity. */
  authenticate?(credentials: unknown, request: Request, earlierIdentity?: Identity): Eventually<Identity>;
  /** Options that replace the server's for this connection. */
  connectionOptions?(request: Request, protocolVersion: number): Eventually<ConnectionOptions | undefined | void>;
  /** Runs before the client's `connect` resolves. It may call the client. */
  setupConnection?(connection: ServedConnection<Peer, Identity>, request: Request): unknown;
  /** Refuses `pingServer` by throwing, or by any falsy result but `undefined`. Default: allow. */
  validatePingRequest?(credentials: unknown, request: Request): unknown;
  /** Refuses `shutdownServer` likewise. Default: refuse. */
  validateShutdownRequest?(credentials: unknown, request: Request): unknown;
  /** Called for each refused client, and with every error that a connection passes to its "error" listeners. */
  onError?(error: unknown, connection?: RMIConnection): unknown;
  /** Runs once, when the server has closed. */
  onClose?(): unknown;
}

/** The totals of a server. */
export interface ServerStatistics {
  /** Sessions, including those that wait for a resume. */
  connections: number;
  /** What counts against `limits.maxTotalBytes`. */
  heldBytes: number;
  /** Objects that clients hold. */
  exports: number;
  /** Calls that were admitted since the start, and those that have not finished. */
  calls: number;
  runningCalls: number;
  /** Since the start: clients that were refused or ended, and calls that were refused for a limit. */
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
  /** The names and values of the request's headers, in one flat list. */
  headersOf?(request: Request): string[];
  /** Keeps only the parts of a request that a later login needs, and returns a function that rebuilds it. */
  remember?(request: Request): () => Request;
}

/** @internal */
export const ACCEPT_OPTIONS: OptionNames<AcceptOptions<unknown>> = {
  ...CONNECTION_OPTIONS,
  connectionTimeout: 0,
  profile: 0,
  maskErrors: 0,
  strictHooks: 0,
  reauthenticateAfter: 0,
  drainStreams: 0,
  clientAddress: 0,
  validateSocket: 0,
  authenticate: 0,
  connectionOptions: 0,
  setupConnection: 0,
  validatePingRequest: 0,
  validateShutdownRequest: 0,
  onError: 0,
  onClose: 0,
};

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

/** An option that is present but undefined, as from an unset environment variable, must not remove a default. */
function overlay<T extends object>(defaults: object | undefined, chosen: T | undefined): T {
  const given = Object.entries(chosen ?? {}).filter(([, value]) => value !== undefined && value !== null);
  return { ...defaults, ...Object.fromEntries(given) } as T;
}

/** The hooks that keep clients out, each with a pattern for its likely misspellings. */
const GUARDS = [
  ["authenticate", /^auth/i],
  ["validateSocket", /^validateS(?!hutdown)/i],
] as const;

/** @internal The warning for a server that others can reach and that has no `profile`. */
export function profileAdvice(exposure: string): string {
  return (
    `${exposure} with the defaults for trusted peers. ` +
    'Set profile: "public" if untrusted clients can reach it, or profile: "trusted" if they cannot.'
  );
}

/** @internal Warns of the options that are neither a server's nor among `more`. `checkSpelling` takes misspelt hooks. */
export function warnOfUnknownServerOptions(options: object, more: object): void {
  const isHook = ([key, value]: [string, unknown]): boolean =>
    typeof value === "function" && GUARDS.some(([, pattern]) => pattern.test(key));
  const others = Object.entries(options).filter((entry) => !isHook(entry));
  warnOfUnknownOptions(Object.fromEntries(others), { ...ACCEPT_OPTIONS, ...more });
}

/** @internal The compiler does not report an unknown key in options that come from a variable. */
export function checkSpelling<Request>(options: AcceptOptions<Request>): void {
  if ([options.interceptors as unknown].flat().some((given) => typeof given === "function")) {
    warn("`interceptors` is ignored, so it guards nothing. Write interceptors: { incoming: [yourFunction] }");
  }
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
 * @internal Adds the methods of a server's subclass that have the names of hooks. Returns nothing if there are none.
 * Fields count too, so call this after the constructor.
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

/** @internal Adds the options that `connectionOptions` has returned for one connection. */
export function withChosen<Request>(
  options: AcceptOptions<Request>,
  chosen: ConnectionOptions,
): AcceptOptions<Request> {
  warnOfUnknownOptions(chosen, ACCEPT_OPTIONS);
  return applyProfile({
    ...options,
    ...chosen,
    limits: { ...options.limits, ...chosen.limits },
  } as AcceptOptions<Request>);
}
