// What the caller's decorators do around a call.
import { RMICallForbiddenError, asFailure, handled, isFailure, quote } from "../../base/errors.js";
import { isObject } from "../../base/kinds.js";
import { forCaller } from "../../calls/caller-stack.js";
import { REAL_CALLS, type AnyFunction, type Invoke } from "../../objects/contracts.js";
import { createView, defineMethod, directCall } from "../../objects/proxy.js";
import { OPTIONS, handleOf, type Proxied } from "../../objects/references.js";
import type { AnyClass } from "../../values/classes.js";
import { methodsOf, type DecoratedMethod } from "./settings.js";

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

function cacheOf(self: object): Map<string, Kept> {
  const { proxy, scope } = handleOf(self)!;
  const key = proxy!;
  if (caches.get(key)?.scope !== scope) caches.set(key, { scope, results: new Map() });
  return caches.get(key)!.results;
}

function caching(name: string, call: Invoke): Invoke {
  // The arrival is the cache's. Each caller gets a hold of its own, so its `release` cannot break the next one.
  const share = (value: unknown): unknown => {
    const handle = handleOf(value);
    if (handle?.holds) handle.holds++;
    return value;
  };
  return (self, args) => {
    const { signal, timeout, oneWay } = (self as Proxied)[OPTIONS] ?? {};
    if (args.length > 0 || oneWay || signal?.aborted) return call(self, args);
    const cache = cacheOf(self);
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
    return forCaller(kept.result.then(share));
  };
}

function forbidding(name: string): Invoke {
  return () => {
    const error = new RMICallForbiddenError(`Call to ${quote(name)} failed: it is marked @RMIForbidden`);
    return handled(Promise.reject(asFailure(error)));
  };
}

/** Runs code of the caller's own. That needs the results of the calls it makes, and they are no part of a pipeline. */
function runLocally(self: object, run: (proxy: object) => unknown): Promise<unknown> {
  const { pipe, oneWay } = (self as Proxied)[OPTIONS] ?? {};
  const proxy = pipe || oneWay ? createView(self, { pipe: undefined, oneWay: false }) : self;
  return handled(new Promise((resolve) => resolve(run(proxy))));
}

/** A constructor may ignore its options, and a default is not told of the failure. */
function causedBy(failure: Error, error: unknown): unknown {
  if (isObject(error) && (error as Error).cause === undefined) {
    Reflect.defineProperty(error, "cause", { value: failure, writable: true, configurable: true });
  }
  return error;
}

function recovering({ rethrow: Rethrown, body }: DecoratedMethod, call: Invoke): Invoke {
  return (self, args) => {
    const result = call(self, args)?.catch((error: unknown) => {
      if (!isFailure(error)) throw error;
      if (Rethrown) throw causedBy(error, new Rethrown(error.message, { cause: error }));
      return runLocally(self, (proxy) => body!.apply(proxy, args)).catch((thrown: unknown) => {
        throw causedBy(error, thrown);
      });
    });
    return result && forCaller(result);
  };
}

/** A one-way call returns nothing, even if it ends on this side. Its error goes where those without a caller go. */
function silencing(call: Invoke): Invoke {
  return (self, args) => {
    const result = call(self, args);
    if (!(self as Proxied)[OPTIONS]?.oneWay) return result;
    result?.catch((error: unknown) => handleOf(self)!.scope.host.report(error));
    return undefined;
  };
}

/** From the outside in: redirect, default or rethrow, forbidden or cache, keep, idempotent, the call. */
function behave(method: DecoratedMethod, call: Invoke): StubMethod {
  const { name } = method;
  let real: Invoke = method.idempotent ? (self, args) => call(createView(self, { idempotent: true }), args) : call;
  if (method.keep) real = method.keep(real, name);
  if (method.forbidden) real = forbidding(name);
  else if (method.cache) real = caching(name, real);
  if (method.rethrow || method.defaultOnFailure) real = recovering(method, real);
  if (method.forbidden) real = silencing(real);

  const redirect = method.redirect?.(method.owner!, name) as AnyFunction | undefined;
  if (!redirect) return { invoke: real, real };
  const redirected: Invoke = (self, args) => runLocally(self, (proxy) => redirect(proxy, ...args));
  return { invoke: silencing(redirected), real };
}

export function equip(prototype: object, stub: AnyClass): void {
  const realCalls = new Map<string, Invoke>();
  for (const [name, method] of methodsOf(stub)) {
    const { invoke, real } = behave(method, directCall(name));
    realCalls.set(name, real);
    defineMethod(prototype, name, invoke);
  }
  Object.defineProperty(prototype, REAL_CALLS, { value: realCalls });
}
