import { RMIConfigurationError } from "../base/errors.js";
import type { Interceptor } from "../calls/interceptors.js";
import { createNamespace } from "../features/namespaces/serving.js";
import type { Namespace } from "../objects/remote-types.js";
import type { RMIInterceptor } from "./options.js";

export interface NamespaceOptions {
  /** They run for each call from a peer in this namespace, after the connection's own and those of outer namespaces. */
  interceptors?: RMIInterceptor | readonly RMIInterceptor[] | undefined;
}

/**
 * Groups methods under a name. If a root or a remote object has the result as its own property `issues`, a peer calls
 * the methods of `object` as `proxy.issues.list()`.
 */
export function namespace<T extends object>(object: T, options: NamespaceOptions = {}): Namespace<T> {
  // A check that was passed in the wrong place must not be dropped in silence.
  const isOptions =
    options && typeof options === "object" && Object.keys(options).every((key) => key === "interceptors");
  const interceptors = isOptions && [options.interceptors ?? []].flat();
  if (!interceptors || interceptors.some((interceptor) => typeof interceptor !== "function")) {
    throw new RMIConfigurationError("The options of namespace() are { interceptors }: a function, or a list of them");
  }
  return createNamespace(object, interceptors as Interceptor<object>[]) as Namespace<T>;
}
