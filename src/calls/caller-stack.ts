// An error that comes off the wire has no frames of the program's. They are added on failure, at no cost to a success.
import { handled, isFailure } from "../base/errors.js";
import { isError } from "../base/kinds.js";

/** Only these are changed. Any other may be the program's own, such as the reason of a signal. */
const fromCalls = new WeakSet<object>();

/**
 * What to resolve `promise` with, so that it rejects with the error and that names the lines which await it. V8 lists
 * those once the promise follows this function's, and only while it has no second reaction; so it is marked as handled
 * afterwards.
 */
export async function rejectionOf(
  promise: Promise<unknown>,
  error: unknown,
  isFromCall = isFailure(error) || fromCalls.has(error as object),
): Promise<never> {
  await Promise.resolve();
  await Promise.resolve();
  try {
    if (isFromCall && isError(error)) {
      fromCalls.add(error);
      const frames = new Error().stack!.match(/\n +at async .*/g) ?? [];
      error.stack += frames.filter((frame) => !error.stack!.includes(frame)).join("");
    }
  } catch {
    // It is frozen, or the engine keeps no stacks.
  }
  void handled(promise);
  throw error;
}

/** As `handled`, for a promise that stands between a call's and the program. */
export function forCaller(inner: Promise<unknown>): Promise<unknown> {
  const outer: Promise<unknown> = inner.then(undefined, (error: unknown) => rejectionOf(outer, error));
  return outer;
}
