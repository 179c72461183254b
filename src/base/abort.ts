// React Native's signals have neither `reason` nor `throwIfAborted`, and its controllers ignore the reason that they are
// given. Code that can run in a client uses the functions of this file instead.
import { handled } from "./errors.js";
import { weakly } from "./platform.js";

type Listener = (reason: unknown) => void;

const listenersOf = new WeakMap<AbortSignal, Set<Listener>>();

/** Why an aborted signal was aborted. One that has no `reason` gets an AbortError, which stays the same from then on. */
export function abortReason(signal: AbortSignal): unknown {
  const fields: { reason?: unknown } = signal;
  if (!("reason" in fields))
    fields.reason = Object.assign(new Error("The operation was aborted"), { name: "AbortError" });
  return fields.reason;
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortReason(signal);
}

/** Aborts the controller, so that its signal has that `reason` in every runtime. */
export function abortWith(controller: AbortController, reason: unknown): void {
  const fields: { reason?: unknown } = controller.signal;
  if (reason !== undefined && !("reason" in fields)) fields.reason = reason;
  controller.abort(reason);
}

function notify(this: AbortSignal, event?: Event): void {
  // In workerd, `this` is the global object before the compatibility date 2025-08-01.
  const signal = (event?.target as AbortSignal | null) ?? this;
  for (const listener of listenersOf.get(signal) ?? []) listener(abortReason(signal));
}

/**
 * Listens to a signal, and returns a function that removes the listener. All listeners share one event listener on the
 * signal, which is removed with the last of them. The returned function does not keep the signal alive.
 */
export function onAbort(signal: AbortSignal, listener: Listener): () => void {
  const listeners = listenersOf.get(signal) ?? new Set();
  listenersOf.set(signal, listeners);
  if (listeners.size === 0) signal.addEventListener("abort", notify);
  listeners.add(listener);
  const weak = weakly(signal);
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) weak.deref()?.removeEventListener("abort", notify);
  };
}

export function unlessAborted(promise: Promise<unknown>, signal: AbortSignal | undefined): Promise<unknown> {
  if (!signal) return promise;
  return handled(
    new Promise((resolve, reject) => {
      // This comes first even if the signal is aborted, because a rejection of the promise must be handled.
      promise.then(resolve, reject);
      if (signal.aborted) return reject(abortReason(signal));
      const stop = onAbort(signal, reject);
      promise.then(stop, stop);
    }),
  );
}
