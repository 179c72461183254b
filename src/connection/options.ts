import type { InterceptedCall, Interceptor } from "../calls/interceptors.js";
import { RMIConfigurationError } from "../errors.js";
import { resolveLimits, type Limits } from "../limits.js";
import type { Heartbeat } from "../link/link.js";
import { stubNames } from "../stubs/contracts.js";
import { defaultClassResolver } from "../stubs/resolvers.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";
import type { RMIConnection } from "./connection.js";

export type RMICall = InterceptedCall<RMIConnection>;
export type RMIInterceptor = Interceptor<RMIConnection>;

export interface Reconnect {
  /** Milliseconds for which a session outlives its socket. The lower of the two ends' values holds. Default: 30,000. */
  resumeWindow: number;
  /** The first and the longest delay between attempts; each is jittered down to half. Defaults: 100 and 10,000. */
  minDelay: number;
  maxDelay: number;
}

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
  /** Sends the stacks of errors. Default: false. */
  exposeStacks?: boolean;
  /** Rewrites what a method throws, before it is sent. */
  mapError?: (error: unknown) => unknown;
  /** Keeps `statistics.methods`. Default: false. */
  collectStatistics?: boolean;
  /** 0 to 4. Default: the environment's FARCALL_TRACE, or 0. */
  traceLevel?: number;
}

/** @internal Options that are checked, with their defaults filled in. */
export interface Settings extends ConnectionOptions {
  name: string;
  resolver: ClassResolver;
  closeTimeout: number;
  limits: Limits;
  heartbeat: Heartbeat;
  reconnect: false | Reconnect;
}

/** @internal */
export function checkDuration(name: string, value: unknown, least = 0): number {
  if (typeof value === "number" && value >= least) return value;
  throw new RMIConfigurationError(`${name} must be ${least} or more milliseconds`);
}

/** @internal */
export function resolveOptions(options: ConnectionOptions): Settings {
  const { root, stub, name = "", heartbeat, reconnect, timeout = Infinity, closeTimeout = 10_000 } = options;
  if (root !== undefined && Object(root) !== root) throw new RMIConfigurationError("root must be an object");
  if (stub && !stubNames.has(stub)) throw new RMIConfigurationError("stub must be a class with @RMIStub or defineStub");
  checkDuration("timeout", timeout);
  return {
    ...options,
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
    },
  };
}
