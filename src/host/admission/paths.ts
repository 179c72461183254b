import { RMIConfigurationError } from "../../base/errors.js";

/** @internal The path of a request's URL, in the form that `encodePath` returns. */
export function pathIn(target: string): string {
  return target.split("?", 1)[0].replace(/%[\da-f]{2}/gi, (escape) => escape.toUpperCase());
}

/** @internal The `path` option, as clients put it in their requests. */
export function encodePath(path: string): string {
  if (!/^\/[^?#]*$/.test(path)) throw new RMIConfigurationError("path must start with a slash, and have no ? or #");
  return pathIn(new URL(`http://localhost${path}`).pathname);
}
