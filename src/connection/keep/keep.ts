import { RMIConfigurationError } from "../../base/errors.js";
import { warnOfUnknownOptions, type OptionNames } from "../../base/unknown-options.js";
import type { RMIConnection } from "../connection.js";
import { startKeeping, type KeepOptions } from "./keep-function.js";

/**
 * Calls `run` now, and again in each new session. It resolves to the first result. The proxies and streams in that result
 * continue with those at the same places in each later one. The keeping ends when the program has released them all,
 * or, if the result is a function, when the program calls that function.
 */
export function keep<Result>(
  connection: RMIConnection<unknown>,
  run: () => Result,
  options: KeepOptions = {},
): Promise<Awaited<Result>> {
  if (!connection?.endpoint || typeof run !== "function") {
    return Promise.reject(new RMIConfigurationError("keep() takes a connection, and a function that makes its calls"));
  }
  warnOfUnknownOptions(options, {
    signal: 0,
    onError: 0,
    retry: 0,
    firstSignal: 0,
    onResult: 0,
  } satisfies OptionNames<KeepOptions>);
  return startKeeping(connection.endpoint, run, options) as never;
}
