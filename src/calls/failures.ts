// How the library fails an outgoing call, and how long it waits before it does.
import { RMITimeoutError, asFailure, handled, quote, restate, type Outcome, type RMIError } from "../base/errors.js";
import { extended } from "../base/records.js";
import { nameOf } from "../link/protocol.js";
import type { Call, MethodKey } from "../objects/references.js";

export function failureOf(method: MethodKey, cause: unknown, outcome: Outcome): RMIError {
  return asFailure(restate(cause, `Call to ${quote(nameOf(method))} failed: `, outcome));
}

/** The result of a call that fails before it is sent. A stack has only ten frames, so it starts below `entry`. */
export function notSent(
  method: MethodKey,
  cause: unknown,
  entry: (...args: never[]) => unknown = notSent,
): Promise<never> {
  const failure = failureOf(method, cause, "not-run");
  Error.captureStackTrace?.(failure, entry);
  return handled(Promise.reject(failure));
}

export function timeoutOf({ options, handle }: Call): number {
  return options.oneWay ? Infinity : (options.timeout ?? handle.scope.host.owner.options.timeout ?? Infinity);
}

/** The whole milliseconds that are left of the call's timeout. */
export function timeLeftOf(call: Call): number {
  const { since } = call.options;
  return Math.ceil(timeoutOf(call) - (since === undefined ? 0 : performance.now() - since));
}

/** It states the whole timeout, even for a call that spent part of that waiting on this side. */
export function timeoutError(timeout: number, what = "no reply came"): RMIError {
  return new RMITimeoutError(`${what} within the timeout of ${timeout} ms`);
}

/** Returns the call with a timeout that ends at that time, by `Date.now()`, unless its own ends sooner. */
export function withDeadline(call: Call, deadline = call.options.deadline): Call {
  if (deadline === undefined) return call;
  const timeout = Math.max(0, deadline - Date.now());
  const sooner = timeout < timeLeftOf(call) && { timeout, since: undefined };
  return { ...call, options: extended(call.options, { deadline, ...sooner }) };
}
