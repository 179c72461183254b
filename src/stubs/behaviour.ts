// What the caller's decorators do around a call.
import { RMICallForbiddenError, RMIConfigurationError, asFailure, handled, isFailure, quote } from "../errors.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";
import { contractOf, stubNames, type AnyFunction, type Invoke, type Method, type ProxyAccess } from "./contracts.js";

/** On a stub's proxy: the calls behind its redirects, by name. */
export const REAL_CALLS = Symbol("farcall.realCalls");

/** What a proxy's method does, and the real call, which is the same without the redirect. */
interface StubMethod {
  invoke: Invoke;
  real: Invoke;
}

interface Kept {
  readonly result: Promise<unknown>;
  succeeded: boolean;
}

/** By proxy. Results belong to one session, so they are forgotten when the proxy binds to a scope of another. */
const caches = new WeakMap<object, { scope: object; results: Map<string, Kept> }>();

function cacheOf(self: object, access: ProxyAccess): Map<string, Kept> {
  const { proxy, scope } = access.handleOf(self)!;
  const key = proxy!;
  if (caches.get(key)?.scope !== scope) caches.set(key, { scope, results: new Map() });
  return caches.get(key)!.results;
}

function caching(name: string, call: Invoke, access: ProxyAccess): Invoke {
  // The arrival is the cache's. Each caller gets a hold of its own, so its `release` cannot break the next one.
  const share = (value: unknown): unknown => {
    const handle = access.handleOf(value);
    if (handle?.holds) handle.holds++;
    return value;
  };
  return (self, args) => {
    const { signal, timeout, oneWay } = access.optionsOf(self) ?? {};
    // Default and rest parameters do not show when the class is defined.
    if (args.length > 0 || oneWay || signal?.aborted) return call(self, args);
    const cache = cacheOf(self, access);
    // A caller that may give up neither waits for another's call, nor lets others wait for its own.
    const alone = signal !== undefined || timeout !== undefined;
    let kept = cache.get(name);
    if (!kept || (alone && !kept.succeeded)) {
      const own: Kept = (kept = { result: call(self, args)!, succeeded: false });
      if (!alone) cache.set(name, own);
      own.result.then(
        () => {
          own.succeeded = true;
          if (!cache.get(name)?.succeeded) cache.set(name, own);
        },
        () => cache.get(name) === own && cache.delete(name),
      );
    }
    return handled(kept.result.then(share));
  };
}

function forbidding(name: string): Invoke {
  return () => {
    const error = new RMICallForbiddenError(`Call to ${quote(name)} failed: it is marked @RMIForbidden`);
    return handled(Promise.reject(asFailure(error)));
  };
}

/** Runs code of the caller's own. That needs the results of the calls it makes, and they are no part of a pipeline. */
function runLocally(self: object, access: ProxyAccess, run: (proxy: object) => unknown): Promise<unknown> {
  const { pipe, oneWay } = access.optionsOf(self) ?? {};
  const proxy = pipe || oneWay ? access.createView(self, { pipe: undefined, oneWay: false }) : self;
  return handled(new Promise((resolve) => resolve(run(proxy))));
}

function recovering({ rethrow: Rethrown, body }: Method, call: Invoke, access: ProxyAccess): Invoke {
  return (self, args) => {
    const result = call(self, args)?.catch((error: unknown) => {
      if (!isFailure(error)) throw error;
      if (Rethrown) throw new Rethrown(error.message, { cause: error });
      return runLocally(self, access, (proxy) => body!.apply(proxy, args));
    });
    return result && handled(result);
  };
}

/** A one-way call returns nothing, even if it ends on this side. Its error goes where those without a caller go. */
function silencing(call: Invoke, access: ProxyAccess): Invoke {
  return (self, args) => {
    const result = call(self, args);
    if (!access.optionsOf(self)?.oneWay) return result;
    result?.catch((error: unknown) => access.report(self, error));
    return undefined;
  };
}

/** From the outside in: redirect, default or rethrow, forbidden or cache, the call. */
function behave(method: Method, call: Invoke, access: ProxyAccess): StubMethod {
  const { name } = method;
  let real = call;
  if (method.forbidden) real = forbidding(name);
  else if (method.cache) real = caching(name, call, access);
  if (method.rethrow || method.defaultOnFailure) real = recovering(method, real, access);
  if (method.forbidden) real = silencing(real, access);

  const redirect = method.redirect?.(method.owner!, name) as AnyFunction | undefined;
  if (!redirect) return { invoke: real, real };
  const redirected: Invoke = (self, args) => runLocally(self, access, (proxy) => redirect(proxy, ...args));
  return { invoke: silencing(redirected, access), real };
}

export function equip(prototype: object, stub: AnyClass, access: ProxyAccess): void {
  const realCalls = new Map<string, Invoke>();
  for (const [name, method] of contractOf(stub.prototype as object).methods) {
    const { invoke, real } = behave(method, access.direct(name), access);
    realCalls.set(name, real);
    access.defineMethod(prototype, name, invoke);
  }
  Object.defineProperty(prototype, REAL_CALLS, { value: realCalls });
}

export function chooseStub(
  names: readonly string[],
  resolver: ClassResolver,
  wanted: AnyClass | undefined,
): AnyClass | undefined {
  for (const name of names) {
    const type = resolver.getClass(name);
    if (stubNames.has(type!)) return !wanted || type!.prototype instanceof wanted ? type : wanted;
  }
  return wanted;
}

export function checkRoot(wanted: AnyClass, names: readonly string[] | undefined): void {
  const name = stubNames.get(wanted)!;
  if (names?.includes(name)) return;
  throw new RMIConfigurationError(`The peer's root does not extend ${quote(name)}, which the stub option asks for`);
}
