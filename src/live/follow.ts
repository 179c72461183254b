import { connectionOf } from "../addons.js";
import { RMIConfigurationError } from "../base/errors.js";
import { isObject, isThenable } from "../base/kinds.js";
import { isLiveValue } from "../base/live-protocol.js";
import { DISPOSE } from "../base/platform.js";
import type { RMIConnection, Received, RemoteProxy } from "../common.js";
import type { Live } from "./live.js";
import { Store, type FollowOptions, type LiveState } from "./store.js";

export type { FollowOptions, LiveState };

/** What the function passed to `follow` returns: a live value or a proxy of one, or a promise of either. */
export type Opened<T> = Live<T> | RemoteProxy<Live<T>> | PromiseLike<Live<T> | RemoteProxy<Live<T>>>;

/** Its functions need no `this`, so they can be passed on alone. */
export interface LiveStore<T> extends Disposable {
  /** A new object after each change. */
  readonly state: LiveState<T>;
  /** Calls the listener now and on each change. Returns the function that unsubscribes. */
  readonly subscribe: (listener: (state: LiveState<T>) => void) => () => void;
  /**
   * Shows `update(value)` at once, makes the call after the earlier mutations, and resolves to its result. The update is
   * dropped when a fresh value from the server replaces it. It must return a new value, and may run several times.
   */
  readonly mutate: <Result>(call: () => Result, update?: (value: T) => T) => Promise<Awaited<Result>>;
  /** Stops following. Mutations that have been started are still made. */
  readonly close: () => void;
}

const USAGE = "Write follow(connection, () => api.list())";

function storeFor(first: unknown, second: unknown, options: FollowOptions | undefined): Store {
  // A proxy of a live value ends with its session, so only a function can follow one through a deploy.
  const isLocal = isLiveValue(first) && !isThenable(first) && !connectionOf(first as object);
  if (isLocal && typeof second !== "function") {
    return new Store(undefined, () => first, second as FollowOptions | undefined);
  }
  // The connection may come from another copy of farcall, so `instanceof` cannot tell.
  if (first !== undefined && first !== null && !(isObject(first) && "endpoint" in first)) {
    throw new RMIConfigurationError(
      `follow() needs a connection as its first argument, not a root or a pool. ${USAGE}`,
    );
  }
  // A pending result is a function too.
  if (typeof second !== "function" || isThenable(second)) {
    throw new RMIConfigurationError(`follow() needs a function as its second argument, not its result. ${USAGE}`);
  }
  return new Store((first ?? undefined) as RMIConnection | undefined, second as () => unknown, options);
}

/**
 * Follows the live value that `open` returns, and returns a store at once. It calls `open` again in each new session of
 * the connection, and after an error.
 */
export function follow<T>(
  connection: RMIConnection | undefined,
  open: () => Opened<T>,
  options?: FollowOptions,
): LiveStore<Received<T>>;
/** Follows a live value of this process. */
export function follow<T>(live: Live<T>, options?: FollowOptions): LiveStore<Received<T>>;
export function follow(
  first: RMIConnection | Live<unknown> | undefined,
  second?: (() => unknown) | FollowOptions,
  options?: FollowOptions,
): LiveStore<unknown> {
  const store = storeFor(first, second, options);
  const { subscribe, mutate, close } = store;
  store.start();
  return {
    get state() {
      return store.state;
    },
    subscribe,
    mutate,
    close,
    [DISPOSE]: close,
  };
}
