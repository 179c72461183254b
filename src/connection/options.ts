import { RMIConfigurationError } from "../base/errors.js";
import { checkDuration, resolveLimits, type Limits } from "../base/limits.js";
import type { FailedCall } from "../calls/context.js";
import type { InterceptedCall, Interceptor } from "../calls/interceptors.js";
import { servingStorage } from "../calls/served-call.js";
import type { Heartbeat } from "../link/link.js";
import { stubs } from "../objects/contracts.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";
import { defaultClassResolver } from "../values/resolvers.js";
import type { RMIConnection } from "./connection.js";
import type { Features, Reconnect, Settings } from "./settings.js";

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
  /** Sends the stacks of errors. Default: false. */
  exposeStacks?: boolean;
  /** Rewrites what a method throws, before it is sent. */
  mapError?: (error: unknown) => unknown;
  /** Hears what the methods that this side serves throw, and what their promises and streams fail with. */
  onCallError?: (error: unknown, call: FailedCall<RMIConnection>) => unknown;
  /** Whether a `RegExp` is taken from the peer. Default: true. */
  allowRegExp?: boolean;
  /** Whether the garbage collector is prompted to find dropped proxies, here and at the peer. Default: true. */
  promptCollections?: boolean;
  /** Keeps `statistics.methods` and `statistics.objects`. Default: false. */
  collectStatistics?: boolean;
  /** 0 to 4. Default: the environment's FARCALL_TRACE, or 0. */
  traceLevel?: number;
}

function toList(
  interceptors: RMIInterceptor | readonly RMIInterceptor[] | undefined,
): Interceptor<object>[] | undefined {
  const list = [interceptors ?? []].flat() as Interceptor<object>[];
  return list.length > 0 ? list : undefined;
}

/** @internal */
export function resolveOptions(options: ConnectionOptions, features: Features): Settings {
  const { root, stub, name = "", heartbeat, reconnect, timeout = Infinity, closeTimeout = 10_000 } = options;
  if (root !== undefined && Object(root) !== root) throw new RMIConfigurationError("root must be an object");
  if (stub && !stubs.has(stub)) throw new RMIConfigurationError("stub must be a class with @RMIStub or defineStub");
  if (options.asyncContext && !servingStorage) {
    throw new RMIConfigurationError("asyncContext needs AsyncLocalStorage, which this runtime does not have");
  }
  checkDuration("timeout", timeout);
  return {
    ...options,
    features,
    outgoingInterceptors: toList(options.interceptors?.outgoing),
    incomingInterceptors: toList(options.interceptors?.incoming),
    name: `${name}`,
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
