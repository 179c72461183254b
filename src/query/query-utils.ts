import { RMICallForbiddenError, RMIConfigurationError, quote } from "../base/errors.js";
import { isObject } from "../base/kinds.js";
import { withOptions } from "../common.js";
import { snapshot, toKey } from "./keys.js";
import type { QueryUtils } from "./types.js";

type Members = Record<string, unknown> | undefined;

interface FetchContext {
  signal: AbortSignal;
  pageParam?: unknown;
}

/** The method is looked up for each call, because a deploy can change the methods of a root. */
async function call(proxy: object, path: string[], args: unknown[], signal?: AbortSignal): Promise<unknown> {
  let owner: unknown;
  let method: unknown = signal ? withOptions(proxy, { signal }) : proxy;
  for (const name of path) method = ((owner = method) as Members)?.[name];
  if (typeof method !== "function") throw new RMICallForbiddenError(`The peer has no method ${quote(path.join("."))}`);
  return Reflect.apply(method, owner, args);
}

/** This is a Proxy, because the methods of an `httpBatch` root are not known until it is called. */
function mirror(proxy: object, key: string, path: string[]): object {
  const queryKey = (...args: unknown[]): unknown[] => [key, ...path, ...(toKey(args) as unknown[])];
  const utils = {
    queryKey,
    queryOptions(...args: unknown[]): object {
      const copy = snapshot(args);
      return { queryKey: queryKey(...args), queryFn: ({ signal }: FetchContext) => call(proxy, path, copy, signal) };
    },
    infiniteOptions: (toArgs: (pageParam: unknown) => unknown[], options: { initialPageParam: unknown }): object => ({
      ...options,
      // The tag comes last, so that the key of the method, or of its first arguments, also matches this query.
      queryKey: [...queryKey(...toArgs(options.initialPageParam)), "$infinite"],
      queryFn: ({ signal, pageParam }: FetchContext) => call(proxy, path, toArgs(pageParam), signal),
    }),
    mutationOptions: (): object => ({
      mutationKey: queryKey(),
      mutationFn: (args: unknown[] = []) => call(proxy, path, args),
    }),
  };
  return new Proxy(utils, {
    // Frameworks and `await` probe for such names as `__v_isRef` and `then`, which no remote method can have.
    get: (_, name) =>
      typeof name !== "string" || name in utils || /^_|^(then|toJSON)$/.test(name)
        ? (utils as Members)![name as string]
        : mirror(proxy, key, [...path, name]),
  });
}

/**
 * Mirrors the methods and namespaces of a proxy, or of an `httpBatch` root, as options for TanStack Query. `key` starts
 * the key of each query, and must differ for each proxy that shares a QueryClient.
 */
export function queryUtils<T extends object>(proxy: T, key: string): QueryUtils<T> {
  if (!isObject(proxy) || typeof key !== "string") {
    throw new RMIConfigurationError('queryUtils() takes a proxy and a key, such as "api"');
  }
  return mirror(proxy, key, []) as QueryUtils<T>;
}
