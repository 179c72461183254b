// What the caller's decorators do around a call.
import { RMICallForbiddenError, asFailure, handled, isFailure, quote } from "../../base/errors.js";
import { isObject } from "../../base/kinds.js";
import { forCaller } from "../../calls/caller-stack.js";
import { REAL_CALLS, type AnyFunction, type Invoke } from "../../objects/contracts.js";
import { bindNamespace, createView, defineMethod, directCall } from "../../objects/proxy.js";
import { OPTIONS, handleOf, type Proxied } from "../../objects/references.js";
import type { AnyClass } from "../../values/classes.js";
import { asUnknown, didNotRun, watchCalls } from "./call-log.js";
import { methodsOf, type DecoratedMethod } from "./settings.js";

/** What a proxy's method does, and the real call, which is the same without the redirect. */
interface StubMethod {
  invoke: Invoke;
  real: Invoke;
}

/** Turns a proxy into what a redirect or a default gets: the proxy itself, or its namespace that has the stub. */
type Locate = (proxy: object) => object;

interface CacheEntry {
  readonly result: Promise<unknown>;
  succeeded: boolean;
}

/** The key is the proxy. A result belongs to one session, so it is forgotten when the proxy moves to another. */
const caches = new WeakMap<object, { scope: object; results: Map<string, CacheEntry> }>();

function cacheOf(self: object): Map<string, CacheEntry> {
  const { proxy, scope } = handleOf(self)!;
  const key = proxy!;
  if (caches.get(key)?.scope !== scope) caches.set(key, { scope, results: new Map() });
  return caches.get(key)!.results;
}

function caching(name: string, call: Invoke): Invoke {
  // The cache owns the reference that was received. Each caller gets another, so its `release` affects no other caller.
  const share = (value: unknown): unknown => {
    const handle = handleOf(value);
    if (handle?.holds) handle.holds++;
    return value;
  };
  return (self, args) => {
    const { signal, timeout, oneWay } = (self as Proxied)[OPTIONS] ?? {};
    if (args.length > 0 || oneWay || signal?.aborted) return call(self, args);
    const cache = cacheOf(self);
    // A call with a signal or a timeout may be cancelled, so it is not shared while it is running.
    const alone = signal !== undefined || timeout !== undefined;
    let entry = cache.get(name);
    if (!entry || (alone && !entry.succeeded)) {
      const own: CacheEntry = (entry = { result: call(self, args)!, succeeded: false });
      if (!alone) cache.set(name, own);
      own.result.then(
        () => {
          own.succeeded = true;
          if (!cache.get(name)?.succeeded) cache.set(name, own);
        },
        () => cache.get(name) === own && cache.delete(name),
      );
    }
    return forCaller(entry.result.then(share));
  };
}

function forbidding(name: string): Invoke {
  return () => {
    const error = new RMICallForbiddenError(`Call to ${quote(name)} failed: it is marked @RMIForbidden`);
    return handled(Promise.reject(asFailure(error)));
  };
}

/**
 * Runs a redirect or a default. That code needs the results of its calls, so they are neither one-way nor part of a
 * pipeline. `failure` is that of the call which a default replaces.
 */
function runLocally(self: object, run: (proxy: object) => unknown, failure?: Error): Promise<unknown> {
  const { stage, since, oneWay } = (self as Proxied)[OPTIONS] ?? {};
  const proxy =
    stage || since || oneWay ? createView(self, { stage: undefined, since: undefined, oneWay: false }) : self;
  const calls = watchCalls(self);
  const attempt = async (): Promise<unknown> => {
    try {
      return await run(proxy);
    } catch (error) {
      if (failure) causedBy(failure, error);
      throw calls.mayHaveRun() || (failure && !didNotRun(failure)) ? asUnknown(error) : error;
    } finally {
      calls.stop();
    }
  };
  return handled(attempt());
}

/** Sets the `cause`, because an error's constructor may ignore its options, and a default never sees the failure. */
function causedBy(failure: Error, error: unknown): unknown {
  if (isObject(error) && (error as Error).cause === undefined) {
    Reflect.defineProperty(error, "cause", { value: failure, writable: true, configurable: true });
  }
  return error;
}

function recovering({ rethrow: Rethrown, body }: DecoratedMethod, call: Invoke, locate: Locate): Invoke {
  return (self, args) => {
    const result = call(self, args)?.catch((error: unknown) => {
      if (!isFailure(error)) throw error;
      if (Rethrown) throw causedBy(error, new Rethrown(error.message, { cause: error }));
      return runLocally(self, (proxy) => body!.apply(locate(proxy), args), error);
    });
    return result && forCaller(result);
  };
}

/** A one-way call returns nothing, even if it ends on this side. Its error goes to the connection's "error" event. */
function silencing(call: Invoke): Invoke {
  return (self, args) => {
    const result = call(self, args);
    if (!(self as Proxied)[OPTIONS]?.oneWay) return result;
    result?.catch((error: unknown) => handleOf(self)!.scope.host.report(error));
    return undefined;
  };
}

/** From the outside in: redirect, default or rethrow, forbidden or cache, keep, idempotent, the call. */
function behave(method: DecoratedMethod, name: string, call: Invoke, locate: Locate): StubMethod {
  let real: Invoke = method.idempotent ? (self, args) => call(createView(self, { idempotent: true }), args) : call;
  if (method.keep) real = method.keep(real, name);
  if (method.forbidden) real = forbidding(name);
  else if (method.cache) real = caching(name, real);
  if (method.rethrow || method.defaultOnFailure) real = recovering(method, real, locate);
  if (method.forbidden) real = silencing(real);

  const redirect = method.redirect?.(method.owner!, method.name) as AnyFunction | undefined;
  if (!redirect) return { invoke: real, real };
  const redirected: Invoke = (self, args) => runLocally(self, (proxy) => redirect(locate(proxy), ...args));
  return { invoke: silencing(redirected), real };
}

export function equip(prototype: object, stub: AnyClass, prefix: string): void {
  const locate: Locate = (proxy) => (prefix ? bindNamespace(prototype, proxy, prefix) : proxy);
  const realCalls = new Map<string, Invoke>();
  for (const [name, method] of methodsOf(stub)) {
    const { invoke, real } = behave(method, prefix + name, directCall(prefix + name), locate);
    realCalls.set(name, real);
    defineMethod(prototype, name, invoke);
  }
  Object.defineProperty(prototype, REAL_CALLS, { value: realCalls });
}
