import { useEffect, useMemo, useState, type DependencyList } from "react";
import { RMIIOFailureError, RMITimeoutError } from "../base/errors.js";
import { soon } from "../base/timers.js";
import type { RMIConnection } from "../connection/connection.js";

export interface RemoteState<T> {
  /** The latest, for these `deps`. It stays through a lost session, and after an error. */
  readonly value: T | undefined;
  /** What ended it, if anything did. */
  readonly error: unknown;
  /** Until there is a value, an error, or the end of a stream. */
  readonly loading: boolean;
}

/** @internal What lasts from a mount, or a change of `deps`, until the next such change or the unmount. */
export interface Life {
  readonly connection: RMIConnection;
  readonly signal: AbortSignal;
  /** Both do nothing once the signal has fired. */
  readonly show: (value: unknown) => void;
  readonly fail: (error: unknown) => void;
}

const LOADING: RemoteState<never> = Object.freeze({ value: undefined, error: undefined, loading: true });

function isOutage(error: unknown): boolean {
  return error instanceof RMIIOFailureError || error instanceof RMITimeoutError;
}

/** @internal Runs `live` for each life, and gives what it has shown. */
export function useLife(
  connection: RMIConnection | undefined,
  deps: DependencyList,
  live: (life: Life) => Promise<void>,
): RemoteState<unknown> {
  // An effect runs only after the render with the new `deps`, which must not see what the old ones gave.
  const key = useMemo(() => ({}), [connection, ...deps]);
  const [shown, setShown] = useState<{ key: object; state: RemoteState<unknown> }>();

  useEffect(() => {
    if (!connection) return undefined;
    const controller = new AbortController();
    const { signal } = controller;
    let latest: unknown;
    const update = (value: unknown, error?: unknown): void => {
      if (!signal.aborted) setShown({ key, state: { value: (latest = value), error, loading: false } });
    };
    const fail = (error: unknown): void => update(latest, error);
    let stopWaiting: (() => void) | undefined;
    const start = (): void => {
      stopWaiting?.();
      if (signal.aborted) return;
      live({ connection, signal, show: update, fail }).catch((error: unknown) => {
        fail(error);
        // `keep` gives up on a first run in a long outage. A component has no other occasion to try again.
        if (signal.aborted || connection.state !== "reconnecting" || !isOutage(error)) return;
        stopWaiting = connection.on("state", (state) => state === "open" && start());
      });
    };
    // StrictMode undoes its first mount before this, so the server never hears of that one.
    soon(start);
    return () => {
      controller.abort();
      stopWaiting?.();
      // A hidden <Activity> keeps its state, and would show released proxies when it returns.
      setShown(undefined);
    };
  }, [key]);

  return shown?.key === key ? shown.state : LOADING;
}
