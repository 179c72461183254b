import { handled } from "./errors.js";
import { weakly } from "./platform.js";

type Listener = (reason: unknown) => void;

const listenersOf = new WeakMap<AbortSignal, Set<Listener>>();

function notify(this: AbortSignal, event?: Event): void {
  // In workerd, `this` is the global object before the compatibility date 2025-08-01.
  const signal = (event?.target as AbortSignal | null) ?? this;
  for (const listener of listenersOf.get(signal) ?? []) listener(signal.reason);
}

/**
 * Listens to a signal, and returns the remover. However many listen, the signal itself has one listener, and none
 * when they have all gone. The remover does not keep the signal alive.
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
      // Whatever the signal says, or the promise's own failure would go unhandled.
      promise.then(resolve, reject);
      if (signal.aborted) return reject(signal.reason);
      const stop = onAbort(signal, reject);
      promise.then(stop, stop);
    }),
  );
}
