import { RMIConfigurationError } from "../base/errors.js";
import { tagOf } from "../base/kinds.js";
import { warnOfUnknownOptions } from "../base/unknown-options.js";
import { REAL_CALLS, type AnyFunction, type Invoke } from "./contracts.js";
import {
  MAKE_VIEW,
  NAMESPACE,
  bindNamespace,
  createView,
  type ChooseOptions,
  type MakesViews,
  type NamespaceOfProxy,
} from "./proxy.js";
import { OPTIONS, handleOf, type CallOptions, type Proxied } from "./references.js";
import type { RemoteNamespace, RemoteProxy } from "./remote-types.js";

type SomeFunction = (...args: never[]) => unknown;
type Silent<F> = F extends (...args: infer Args) => unknown
  ? (...args: Args) => void
  : F extends RemoteNamespace<unknown>
    ? OneWay<F>
    : F;

/** A proxy whose calls return nothing. */
export type OneWay<T> = (T extends SomeFunction
  ? Silent<T>
  : { [Name in keyof T as Exclude<Name, symbol>]: Silent<T[Name]> }) &
  (T extends RemoteProxy<infer Original> ? RemoteProxy<Original> : unknown);

/** Whether the value is a proxy, alive or not. */
export function isRemoteObject(value: unknown): boolean {
  return handleOf(value) !== undefined;
}

/** Whether both values are proxies from the same connection. */
export function isSameLocationRemoteObjects(a: unknown, b: unknown): boolean {
  const location = handleOf(a)?.scope.host.owner;
  return location !== undefined && location === handleOf(b)?.scope.host.owner;
}

/** Throws for a proxy of an incompatible copy of farcall. Treated as a local object, it would lose its options. */
function isLocal(value: object): boolean {
  if (isRemoteObject(value)) return false;
  if (tagOf(value) !== "Remote") return true;
  throw new RMIConfigurationError("That proxy belongs to another version of farcall in this process. Install only one");
}

/**
 * Returns the same proxy, namespace or pending result, with other options for the calls that are made on it. `choose`
 * gets its present options, and returns those that change.
 */
function viewOf<T extends object>(value: T, choose: ChooseOptions): T {
  const { [NAMESPACE]: place, [MAKE_VIEW]: makeView } = (value ?? {}) as NamespaceOfProxy & MakesViews;
  if (place) return bindNamespace(Object.getPrototypeOf(value) as object, viewOf(place[0], choose), place[1]) as T;
  if (makeView) return makeView(choose) as T;
  return isLocal(value) ? value : createView(value, choose((value as Proxied)[OPTIONS]));
}

/** Returns a proxy of the same object, whose calls have these options. A local object is returned as it is. */
export function withOptions<T extends object>(proxy: T, options: CallOptions): T {
  warnOfUnknownOptions(options, { timeout: 0, signal: 0, metadata: 0, idempotent: 0 });
  return viewOf(proxy, (outer) => {
    const { timeout = outer?.timeout, signal = outer?.signal, idempotent = outer?.idempotent, metadata } = options;
    if (timeout !== undefined && !(timeout >= 0))
      throw new RMIConfigurationError("timeout must be 0 or more milliseconds");
    return { timeout, signal, idempotent, metadata: metadata ? { ...outer?.metadata, ...metadata } : outer?.metadata };
  });
}

/** Returns a proxy of the same object, whose calls return nothing and get no reply. A local object is returned as it is. */
export function oneWay<T extends object>(proxy: T): OneWay<T> {
  return viewOf(proxy, () => ({ oneWay: true })) as OneWay<T>;
}

/** Makes the real call behind an `@RMIRedirect`. The method's other decorators still apply. */
export function invokeRedirectRemoteMethod<T extends object, Name extends keyof T & string>(
  proxy: T,
  method: Name,
  ...args: T[Name] extends (...args: infer Args) => unknown ? Args : never
): T[Name] extends (...args: never[]) => infer Result ? Promise<Awaited<Result>> : never {
  const real = (proxy as { [REAL_CALLS]?: Map<string, Invoke> })[REAL_CALLS]?.get(method);
  const self = (proxy as NamespaceOfProxy)[NAMESPACE]?.[0] ?? proxy;
  return (real ? real(self, args) : Promise.resolve((proxy[method] as AnyFunction)(...args))) as never;
}
