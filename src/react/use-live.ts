import { useCallback, useEffect, useMemo, useRef, useState, type DependencyList } from "react";
import { soon } from "../base/timers.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import type { RMIConnection, Received } from "../common.js";
import type { LiveStore, Opened } from "../live/follow.js";
import { LOADING, Store, type FollowOptions, type LiveState } from "../live/store.js";

export interface UseLiveOptions extends Pick<FollowOptions, "retry"> {
  /** After a change of `deps`, goes on showing the last value, as `stale`, until the new one has loaded. Default: false. */
  keepPrevious?: boolean;
}

export interface UseLiveResult<T> extends LiveState<T>, Pick<LiveStore<T>, "mutate"> {}

interface Shown {
  /** Stands for the connection and the `deps` that the state belongs to. */
  readonly key: object;
  readonly connection: RMIConnection;
  readonly state: LiveState<unknown>;
  /** The value that was shown last, for these `deps` or earlier ones. */
  readonly lastValue: unknown;
}

/**
 * `follow`, from the mount or a change of `deps` until the next such change or the unmount. It returns the store's
 * state, and `mutate`. Without a connection, and in server rendering, it is loading.
 */
export function useLive<T>(
  connection: RMIConnection | undefined,
  open: () => Opened<T>,
  deps: DependencyList,
  options: UseLiveOptions = {},
): UseLiveResult<Received<T>> {
  warnOfUnknownOptions(options, { retry: 0, keepPrevious: 0 } satisfies OptionNames<UseLiveOptions>);
  // An effect runs only after the render with the new `deps`, which must not see the state of the old ones.
  const key = useMemo(() => ({ store: undefined as Store | undefined }), [connection, ...deps]);
  const [shown, setShown] = useState<Shown>();
  const latestOptions = useRef(options);
  useEffect(() => void (latestOptions.current = options));

  useEffect(() => {
    if (!connection) return undefined;
    const retry = (error: unknown, attempt: number): boolean => {
      const { retry: chosen = true } = latestOptions.current;
      return typeof chosen === "function" ? chosen(error, attempt) : chosen;
    };
    const store = (key.store = new Store(connection, open, { retry }));
    store.subscribe((state) =>
      setShown((earlier) => {
        // Another connection may be another user's.
        const inherited = earlier?.connection === connection ? earlier.lastValue : undefined;
        return { key, connection, state, lastValue: state.loading ? inherited : state.value };
      }),
    );
    // StrictMode undoes its first mount before this runs, so the server never sees that one.
    soon(() => store.start());
    return store.close;
  }, [key]);

  // A handler from an earlier render uses that render's store, so its update is never applied to another value.
  const mutate = useCallback<Store["mutate"]>(
    (call, update) => key.store?.mutate(call, update) ?? Promise.resolve().then(call as never),
    [key],
  );

  const state = shown?.key === key ? shown.state : LOADING;
  const keepsPrevious = options.keepPrevious && state.loading && shown?.connection === connection;
  const previous = keepsPrevious ? shown?.lastValue : undefined;
  return useMemo(
    () => ({ ...state, ...(previous !== undefined && { value: previous, stale: true }), mutate }),
    [state, previous, mutate],
  ) as UseLiveResult<Received<T>>;
}
