import { unlessAborted } from "../base/abort.js";
import { RMIIOFailureError, RMITimeoutError, ignore } from "../base/errors.js";
import { after } from "../base/timers.js";
import type { RMIConnection } from "../connection/connection.js";
import { keep } from "../connection/keep/keep.js";
import type { KeepOptions } from "../connection/keep/keep-function.js";
import { isTemporaryLimit, retryDelay, wantsRetry } from "../connection/keep/retry.js";
import type { Effect } from "./state.js";

/** Whether `keep` has given up its first run because no session came in time. */
function isOutage(connection: RMIConnection, error: unknown): boolean {
  return (
    connection.state === "reconnecting" && (error instanceof RMIIOFailureError || error instanceof RMITimeoutError)
  );
}

/** Resolves when `start` calls back. The function that `start` returns undoes it. */
async function waitFor(start: (done: () => void) => () => void, signal: AbortSignal): Promise<void> {
  let stop = ignore;
  await unlessAborted(new Promise<void>((resolve) => (stop = start(resolve))), signal).finally(() => stop());
}

/**
 * @internal `keep`, for as long as the effect lasts. A component has no caller that could try again, so the first run is
 * retried here as well. An error is shown while it is being retried.
 */
export async function keepInEffect<Result>(
  { connection, signal, setError }: Effect,
  run: () => Result,
  options: KeepOptions,
): Promise<Awaited<Result>> {
  const retry = (error: unknown, attempt: number): boolean => {
    const again = wantsRetry(options.retry, error, attempt);
    if (again) setError(error);
    return again;
  };
  for (let failures = 1, attempts = 0; ; failures++) {
    try {
      return await keep(connection, run, { ...options, signal, retry });
    } catch (error) {
      if (signal.aborted || connection.endpoint.finished) throw error;
      if (isOutage(connection, error)) {
        setError(error);
        await waitFor((done) => connection.on("state", (state) => state === "open" && done()), signal);
      } else if (isTemporaryLimit(error) || retry(error, ++attempts)) {
        await waitFor((done) => {
          const timer = after(retryDelay(connection.endpoint, failures), done);
          return () => clearTimeout(timer);
        }, signal);
      } else throw error;
    }
  }
}
