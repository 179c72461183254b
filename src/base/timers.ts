export type Timer = ReturnType<typeof setTimeout>;

/** A longer delay would overflow, and fire at once. */
const MAX_DELAY = 2 ** 31 - 1;

export function after(delay: number, run: () => void): Timer {
  return setTimeout(run, Math.min(delay, MAX_DELAY));
}

/** A repeating timer that does not keep Node running. */
export function every(interval: number, run: () => void): Timer {
  const timer = setInterval(run, Math.min(interval, MAX_DELAY));
  (timer as { unref?(): void }).unref?.();
  return timer;
}

const settled = Promise.resolve();

/** Runs after the microtasks that are already queued. In Node this is much cheaper than `queueMicrotask`. */
export function soon(run: () => void): void {
  void settled.then(run);
}
