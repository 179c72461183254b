// A redirect or a default may make several calls. If one of them fails as "not-run" after another has run, its error
// must not say so to the stub's caller, who would then repeat them all.
import { asFailure, isFailure, restate } from "../../base/errors.js";
import { isObject } from "../../base/kinds.js";
import { methodCalls } from "../../objects/proxy.js";
import { handleOf } from "../../objects/references.js";

/**
 * Numbers the calls on one proxy while a stub's own code is running. That code is given the proxy itself, so calls that
 * other code starts meanwhile count too. They can only turn "not-run" into "unknown", which is never wrong.
 */
interface CallLog {
  watchers: number;
  lastStarted: number;
  /** The latest call that has ended, and that ran or may have run. */
  lastRun: number;
  readonly pending: Set<number>;
}

/** The key is the proxy's handle. */
const logs = new WeakMap<object, CallLog>();

/** A chain of causes can be a circle. */
const MAX_CAUSES = 8;

export function didNotRun(error: unknown): boolean {
  return isFailure(error) && error.outcome === "not-run";
}

function logCall(handle: object, result: Promise<unknown> | undefined): void {
  const log = logs.get(handle);
  if (!log) return;
  const number = ++log.lastStarted;
  const ended = (mayHaveRun: boolean): void => {
    log.pending.delete(number);
    if (mayHaveRun) log.lastRun = Math.max(log.lastRun, number);
  };
  log.pending.add(number);
  if (result) result.then(ended.bind(undefined, true), (error: unknown) => ended(!didNotRun(error)));
  else ended(true);
}

/** Logs the calls on a proxy from now until `stop`. */
export function watchCalls(proxy: object): { mayHaveRun(): boolean; stop(): void } {
  const handle = handleOf(proxy)!;
  const log = logs.get(handle) ?? { watchers: 0, lastStarted: 0, lastRun: 0, pending: new Set<number>() };
  const start = log.lastStarted;
  methodCalls.started = logCall;
  logs.set(handle, log);
  log.watchers++;
  return {
    mayHaveRun(): boolean {
      for (let number = start + 1; number <= log.lastStarted; number++) if (log.pending.has(number)) return true;
      return log.lastRun > start;
    },
    stop(): void {
      if (--log.watchers === 0) logs.delete(handle);
    },
  };
}

/** Replaces each "not-run" failure, in an error and its causes, with a copy whose outcome is "unknown". */
export function asUnknown(error: unknown, depth = MAX_CAUSES): unknown {
  const result = didNotRun(error) ? asFailure(restate(error, "", "unknown")) : error;
  if (depth > 0 && isObject(result) && Object.hasOwn(result, "cause")) {
    Reflect.set(result, "cause", asUnknown((result as Error).cause, depth - 1));
  }
  return result;
}
