import { useEffect, useMemo, useState, type DependencyList } from "react";
import { soon } from "../base/timers.js";
import type { RMIConnection } from "../connection/connection.js";

export interface RemoteState<T> {
  /** The latest value for these `deps`. It stays through a lost session, and after an error. */
  readonly value: T | undefined;
  /** The latest error. A successful retry clears it. */
  readonly error: unknown;
  /** True until there is a value, an error, or the end of a stream. `retry()` sets it again. */
  readonly loading: boolean;
}

/** It is declared as a class because `retry` is not enumerable: the compiler then knows that a spread leaves it out. */
export declare class Retryable {
  /** Runs the function again now. After an error, `value` stays until there is a new one. */
  get retry(): () => void;
}

/** @internal One run of the effect. It ends with a change of `deps`, a call of `retry()`, or the unmount. */
export interface Effect {
  readonly connection: RMIConnection;
  readonly signal: AbortSignal;
  /** These change the state that the hook returns. They do nothing once the signal has aborted. */
  readonly setValue: (value: unknown) => void;
  readonly setError: (error: unknown) => void;
  readonly clearError: () => void;
}

const LOADING: RemoteState<never> = { value: undefined, error: undefined, loading: true };

/** @internal Calls `run` in an effect, and returns the state that it has set. What `run` throws becomes `error`. */
export function useRemoteState(
  connection: RMIConnection | undefined,
  deps: DependencyList,
  run: (effect: Effect) => Promise<void>,
): RemoteState<unknown> & Retryable {
  // An effect runs only after the render with the new `deps`, and that render must not show the state of the old ones.
  const key = useMemo(() => ({ restart: undefined as (() => void) | undefined }), [connection, ...deps]);
  const retry = useMemo(() => () => key.restart?.(), [key]);
  const [shown, setShown] = useState<{ key: object; state: RemoteState<unknown> }>();

  useEffect(() => {
    if (!connection) return undefined;
    let controller: AbortController;
    let state: RemoteState<unknown> = LOADING;
    const start = (): void => {
      const { signal } = (controller = new AbortController());
      const update = (next: RemoteState<unknown>): void => {
        if (!signal.aborted) setShown({ key, state: (state = next) });
      };
      const setValue = (value: unknown): void => update({ value, error: undefined, loading: false });
      const setError = (error: unknown): void => update({ value: state.value, error, loading: false });
      const clearError = (): void => {
        if (state.error !== undefined) update({ ...LOADING, value: state.value, loading: state.value === undefined });
      };
      // StrictMode undoes its first mount before this microtask, so that mount sends no call.
      soon(() => signal.aborted || run({ connection, signal, setValue, setError, clearError }).catch(setError));
    };
    key.restart = () => {
      controller.abort();
      // The abort has released the proxies of a value that was still in use, so that value must not be shown.
      const hadFailed = state.error !== undefined || state.loading;
      setShown({ key, state: (state = hadFailed ? { ...LOADING, value: state.value } : LOADING) });
      start();
    };
    start();
    return () => {
      key.restart = undefined;
      controller.abort();
      // A hidden <Activity> keeps its state, and would show released proxies when it returns.
      setShown(undefined);
    };
  }, [key]);

  const state = shown?.key === key ? shown.state : LOADING;
  // Programs compare the state with `{ value, error, loading }`, so `retry` must not be enumerable.
  return useMemo(() => Object.defineProperty({ ...state }, "retry", { value: retry }), [state, retry]) as never;
}
