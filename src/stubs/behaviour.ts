import { RMICallForbiddenError, asFailure, handled, isFailure, quote } from "../errors.js";
import type { Invoke, Method } from "./contracts.js";

/** What the caller's decorators do around a call, from the outside in: default or rethrow, forbidden, cache. */
export function decorate(
  method: Method,
  call: Invoke,
  cacheOf: (self: object) => Map<string, Promise<unknown>>,
): Invoke {
  const { name, rethrow: Rethrown, defaultOnFailure } = method;
  let attempt = call;

  if (method.forbidden) {
    attempt = () => {
      const error = new RMICallForbiddenError(`Call to ${quote(name)} failed: it is marked @RMIForbidden`);
      return handled(Promise.reject(asFailure(error)));
    };
  } else if (method.cache) {
    attempt = (self, args) => {
      const cache = cacheOf(self);
      const kept = cache.get(name);
      if (kept) return kept;
      const result = call(self, args);
      if (result) cache.set(name, result);
      result?.catch(() => cache.delete(name));
      return result;
    };
  }
  if (!Rethrown && !defaultOnFailure) return attempt;

  return (self, args) => {
    const result = attempt(self, args)?.catch((error: unknown) => {
      if (!isFailure(error)) throw error;
      if (Rethrown) throw new Rethrown(error.message, { cause: error });
      return method.body!.apply(self, args);
    });
    return result && handled(result);
  };
}
