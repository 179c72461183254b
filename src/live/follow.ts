import { RMIConfigurationError } from "../base/errors.js";
import { isThenable } from "../base/kinds.js";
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
  const connection = first as RMIConnection | undefined;
  let store: Store;
  if (typeof second === "function" && (!connection || typeof connection.on === "function")) {
    store = new Store(connection, second, options);
  } else if (typeof second !== "function" && (isLiveValue(first) || isThenable(first))) {
    store = new Store(undefined, () => first, second);
  } else {
    throw new RMIConfigurationError(
      "follow() takes a connection and a function that it can call again: follow(connection, () => api.list())",
    );
  }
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
