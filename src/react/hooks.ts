import { useCallback, useSyncExternalStore, type DependencyList } from "react";
import { RMIConfigurationError, ignore } from "../base/errors.js";
import { warnOfUnknownOptions } from "../base/unknown-options.js";
import type { RMIConnection } from "../connection/connection.js";
import type { ConnectionState } from "../connection/endpoint.js";
import { isStream } from "../connection/keep/places.js";
import type { KeepOptions } from "../connection/keep/keep-function.js";
import { discard } from "../connection/keep/binding.js";
import { toSource } from "../connection/keep/stream.js";
import { keepInEffect } from "./keeping.js";
import { useRemoteState, type RemoteState, type Retryable } from "./state.js";

const notYet = (): ConnectionState => "reconnecting";

/** The connection's `state`. It is `"reconnecting"` while there is no connection, and in server rendering. */
export function useConnectionState(connection: RMIConnection | undefined): ConnectionState {
  const subscribe = useCallback((changed: () => void) => connection?.on("state", changed) ?? ignore, [connection]);
  return useSyncExternalStore(subscribe, () => connection?.state ?? notYet(), notYet);
}

/**
 * Keeps the result of `run`, as `keep` does, until `deps` change or the component unmounts. Then `signal` aborts, the
 * result's proxies are released, its streams are stopped, and a function that it returned is called. After a lost
 * session, `value` is the new result, with the proxies that it had before. `retry` also covers the first run.
 */
export function useRemote<Result>(
  connection: RMIConnection | undefined,
  run: (signal: AbortSignal) => Result,
  deps: DependencyList,
  options: Pick<KeepOptions, "retry"> = {},
): RemoteState<Awaited<Result>> & Retryable {
  const { retry } = options;
  warnOfUnknownOptions(options, { retry: 0 });
  return useRemoteState(connection, deps, async (effect) => {
    const { signal, setValue, setError } = effect;
    setValue(await keepInEffect(effect, () => run(signal), { retry, onError: setError, onResult: setValue }));
  }) as never;
}

type Stream<Item> = AsyncIterable<Item> | ReadableStream<Item>;

/** Like `useRemote`, for a function that returns a stream. `value` is the latest item. */
export function useStream<Item>(
  connection: RMIConnection | undefined,
  run: (signal: AbortSignal) => Stream<Item> | PromiseLike<Stream<Item>>,
  deps: DependencyList,
  options: Pick<KeepOptions, "retry"> = {},
): RemoteState<Item> & Retryable {
  const { retry } = options;
  warnOfUnknownOptions(options, { retry: 0 });
  return useRemoteState(connection, deps, async (effect) => {
    const { signal, setValue, clearError } = effect;
    const open = async (): Promise<object> => {
      const stream = expectStream(await run(signal));
      clearError();
      return stream;
    };
    // The error of a later run is thrown by the stream.
    const source = toSource(await keepInEffect(effect, open, { retry, onError: ignore }));
    let item = await source.next();
    if (item.done) setValue(undefined);
    for (; !item.done; item = await source.next()) setValue(item.value);
  }) as never;
}

function expectStream(result: unknown): object {
  if (isStream(result)) return result;
  discard(result);
  throw new RMIConfigurationError(
    "The function of useStream must return a stream. For any other result, use useRemote",
  );
}
