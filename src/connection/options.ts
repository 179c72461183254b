import { RMIConfigurationError } from "../base/errors.js";
import { checkDuration, resolveLimits, type Limits } from "../base/limits.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import { contextUse, inheritDeadline, servingStorage, storeCall } from "../calls/current-call.js";
import type { Feature } from "../calls/feature.js";
import { incomingStage, outgoingStage, type InterceptedCall, type Interceptor } from "../calls/interceptors.js";
import type { FailedCall } from "../calls/settings.js";
import type { Heartbeat } from "../link/link.js";
import { stubs } from "../objects/contracts.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";
import { defaultClassResolver } from "../values/resolvers.js";
import type { RMIConnection } from "./connection.js";
import type { Reconnect, Settings } from "./settings.js";

export type RMICall = InterceptedCall<RMIConnection>;
export type RMIInterceptor = Interceptor<RMIConnection>;

/** Options for either end. */
export interface ConnectionOptions {
  /** The object that the peer gets as its `connection.root`. */
  root?: object;
  /** The stub class that the peer's root must implement. */
  stub?: AnyClass<object>;
  /** What the peer sees as `connection.peer.name`. Default: `""`. */
  name?: string;
  /** What the peer sees as `connection.peer.version`, such as the name of a release. */
  version?: string;
  /** Default: `defaultClassResolver`. */
  resolver?: ClassResolver;
  /** Sends instances of unmarked classes by reference. Only for trusted peers. Default: false. */
  autoRemote?: boolean;
  /** The classes that the peer may construct, and whose static methods it may call. Default: none. */
  constructible?: readonly AnyClass[] | Readonly<Record<string, AnyClass>>;
  /** Milliseconds that a call may take. Default: no limit. */
  timeout?: number;
  /** Milliseconds for which closing waits for calls in flight. Default: 10,000. */
  closeTimeout?: number;
  limits?: Partial<Limits>;
  heartbeat?: Partial<Heartbeat>;
  /** False ends the connection with its first socket. */
  reconnect?: false | Partial<Reconnect>;
  interceptors?: {
    outgoing?: RMIInterceptor | readonly RMIInterceptor[];
    incoming?: RMIInterceptor | readonly RMIInterceptor[];
  };
  /** Makes `currentCall()` work after an `await`. It needs `AsyncLocalStorage`. Default: false. */
  asyncContext?: boolean;
  /** Calls take on the deadline and the cancellation of the call that is being served. Default: false. */
  inheritDeadline?: boolean;
  /** Sends the stacks of errors. Default: false. */
  exposeStacks?: boolean;
  /** Rewrites what a method throws, before it is sent. */
  mapError?: (error: unknown) => unknown;
  /** Is called with what the methods of this side throw, and with what their promises and streams fail with. */
  onCallError?: (error: unknown, call: FailedCall<RMIConnection>) => unknown;
  /** Whether a `RegExp` is taken from the peer. Default: true. */
  allowRegExp?: boolean;
  /** Whether collections are requested to find dropped proxies, here and at the peer. Default: true. */
  promptCollections?: boolean;
  /** Keeps `statistics.methods` and `statistics.objects`. Default: false. */
  collectStatistics?: boolean;
  /** 0 to 4. Default: the environment's FARCALL_TRACE, or 0. */
  traceLevel?: number;
}

/** @internal */
export const CONNECTION_OPTIONS: OptionNames<ConnectionOptions> = {
  root: 0,
  stub: 0,
  name: 0,
  version: 0,
  resolver: 0,
  autoRemote: 0,
  constructible: 0,
  timeout: 0,
  closeTimeout: 0,
  limits: 0,
  heartbeat: 0,
  reconnect: 0,
  interceptors: 0,
  asyncContext: 0,
  inheritDeadline: 0,
  exposeStacks: 0,
  mapError: 0,
  onCallError: 0,
  allowRegExp: 0,
  promptCollections: 0,
  collectStatistics: 0,
  traceLevel: 0,
};

/** The stages that options ask for. Their ranks put them after the observers, and before the retry queue. */
function stagesFor({ interceptors, asyncContext, inheritDeadline: inherits }: ConnectionOptions): Feature[] {
  const [outgoing, incoming] = [interceptors?.outgoing, interceptors?.incoming].map(
    (given) => [given ?? []].flat() as Interceptor<object>[],
  );
  return [
    inherits && { name: "inheritDeadline", rank: -20, send: inheritDeadline },
    outgoing.length > 0 && { name: "outgoing interceptors", rank: -10, send: outgoingStage(outgoing) },
    incoming.length > 0 && { name: "incoming interceptors", rank: -10, serve: incomingStage(incoming) },
    asyncContext && { name: "asyncContext", serve: storeCall },
  ].filter((stage) => !!stage);
}

/** @internal */
export function resolveOptions(options: ConnectionOptions, features: readonly Feature[]): Settings {
  const { root, stub, name = "", heartbeat, reconnect, timeout = Infinity, closeTimeout = 10_000 } = options;
  if (root !== undefined && Object(root) !== root) throw new RMIConfigurationError("root must be an object");
  if (stub && !stubs.has(stub)) throw new RMIConfigurationError("stub must be a class with @RMIStub or defineStub");
  if (options.asyncContext && !servingStorage) {
    throw new RMIConfigurationError("asyncContext needs AsyncLocalStorage, which this runtime does not have");
  }
  if (options.asyncContext) contextUse.needsNoWarning = true;
  warnOfUnknownOptions(heartbeat, { interval: 0, timeout: 0 } satisfies OptionNames<Heartbeat>);
  warnOfUnknownOptions(reconnect, {
    resumeWindow: 0,
    minDelay: 0,
    maxDelay: 0,
    holdCalls: 0,
  } satisfies OptionNames<Reconnect>);
  warnOfUnknownOptions(options.interceptors, { outgoing: 0, incoming: 0 });
  checkDuration("timeout", timeout);
  return {
    ...options,
    features: [...features, ...stagesFor(options)],
    name: `${name}`,
    version: options.version?.toString(),
    resolver: options.resolver ?? defaultClassResolver,
    closeTimeout: checkDuration("closeTimeout", closeTimeout),
    limits: resolveLimits(options.limits),
    heartbeat: {
      interval: checkDuration("heartbeat.interval", heartbeat?.interval ?? 15_000, 1),
      timeout: checkDuration("heartbeat.timeout", heartbeat?.timeout ?? 30_000, 1),
    },
    reconnect: reconnect !== false && {
      resumeWindow: checkDuration("reconnect.resumeWindow", reconnect?.resumeWindow ?? 30_000),
      minDelay: checkDuration("reconnect.minDelay", reconnect?.minDelay ?? 100, 1),
      maxDelay: checkDuration("reconnect.maxDelay", reconnect?.maxDelay ?? 10_000, 1),
      holdCalls: checkDuration("reconnect.holdCalls", reconnect?.holdCalls ?? 0),
    },
  };
}
