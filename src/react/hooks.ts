import { useCallback, useSyncExternalStore, type DependencyList } from "react";
import { RMIConfigurationError, ignore } from "../base/errors.js";
import type { RMIConnection } from "../connection/connection.js";
import type { ConnectionState } from "../connection/endpoint.js";
import { keep } from "../connection/keep/keep.js";
import { isStream } from "../connection/keep/places.js";
import { discard } from "../connection/keep/result.js";
import { toSource } from "../connection/keep/stream.js";
import { useLife, type RemoteState } from "./state.js";

const notYet = (): ConnectionState => "reconnecting";

/** The connection's `state`. It is `"reconnecting"` while there is no connection, and in server rendering. */
export function useConnectionState(connection: RMIConnection | undefined): ConnectionState {
  const subscribe = useCallback((changed: () => void) => connection?.on("state", changed) ?? ignore, [connection]);
  return useSyncExternalStore(subscribe, () => connection?.state ?? notYet(), notYet);
}

/**
 * `keep`, from the mount or a change of `deps` until the next such change or the unmount. Then `signal` fires, the
 * result's proxies are released, its streams are stopped, and a function that it gave is called. After a lost session,
 * `value` is the new result, with the proxies that it had before.
 */
export function useRemote<Result>(
  connection: RMIConnection | undefined,
  recipe: (signal: AbortSignal) => Result,
  deps: DependencyList,
): RemoteState<Awaited<Result>> {
  return useLife(connection, deps, async ({ connection, signal, show, fail }) => {
    show(await keep(connection, () => recipe(signal), { signal, onError: fail, onResult: show }));
  }) as RemoteState<Awaited<Result>>;
}

type Stream<Item> = AsyncIterable<Item> | ReadableStream<Item>;

/** Like `useRemote`, for a recipe that gives a stream. `value` is its latest item. */
export function useStream<Item>(
  connection: RMIConnection | undefined,
  recipe: (signal: AbortSignal) => Stream<Item> | PromiseLike<Stream<Item>>,
  deps: DependencyList,
): RemoteState<Item> {
  return useLife(connection, deps, async ({ connection, signal, show }) => {
    const open = async (): Promise<object> => expectStream(await recipe(signal));
    // A later run that fails does so through the stream.
    const source = toSource(await keep(connection, open, { signal, onError: ignore }));
    let latest: unknown;
    for (let item = await source.next(); !item.done; item = await source.next()) show((latest = item.value));
    show(latest);
  }) as RemoteState<Item>;
}

function expectStream(result: unknown): object {
  if (isStream(result)) return result;
  discard(result);
  throw new RMIConfigurationError("The function of useStream must give a stream; useRemote takes anything else");
}
