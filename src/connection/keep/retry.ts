// When a keep function that has failed runs again, and after what delay.
import { RMILimitError } from "../../base/errors.js";
import type { Endpoint } from "../endpoint.js";

/** `true`, or a function that decides for each error. `attempt` counts the failures in a row, from 1. */
export type Retry = boolean | ((error: unknown, attempt: number) => boolean);

export function wantsRetry(retry: Retry | undefined, error: unknown, attempt: number): boolean {
  return typeof retry === "function" ? retry(error, attempt) : retry === true;
}

/**
 * Whether a limit has refused the call only because of the load at that moment. A peer names the limit in the message,
 * and nowhere else. The same call would exceed a limit on the size of one message again.
 */
export function isTemporaryLimit(error: unknown): boolean {
  if (!(error instanceof RMILimitError)) return false;
  // The method has run, and there was no space for its result. A keep function is safe to repeat.
  if (error.outcome !== "not-run") return /limits\.max(Buffered|Total)Bytes/.test(error.message);
  return !/limits\.max(MessageBytes|Items|Depth|BlobBytes)|number of arguments/.test(error.message);
}

/** @internal Milliseconds before the next run, after that many failures. It doubles as the delay of reconnecting does. */
export function retryDelay({ options: { reconnect } }: Endpoint, failures: number, longest = Infinity): number {
  const { minDelay, maxDelay } = reconnect || { minDelay: 100, maxDelay: 10_000 };
  return Math.min(longest, maxDelay, minDelay * 2 ** (failures - 1)) * (0.5 + Math.random() / 2);
}
