import { RMIConfigurationError } from "../../base/errors.js";
import type { RMIConnection } from "../connection.js";
import { startRecipe, type KeepOptions } from "./recipe.js";

/**
 * Runs `recipe` now, and again in each new session. The proxies and streams in its first result, which this resolves
 * to, go on with those at the same places in the later ones. It ends once the program has let go of them all, or has
 * called the function that it gave.
 */
export function keep<Result>(
  connection: RMIConnection<unknown>,
  recipe: () => Result,
  options: KeepOptions = {},
): Promise<Awaited<Result>> {
  if (connection?.endpoint && typeof recipe === "function")
    return startRecipe(connection.endpoint, recipe, options) as never;
  return Promise.reject(new RMIConfigurationError("keep() takes a connection, and a function that makes its calls"));
}
