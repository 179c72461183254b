import { RMIConfigurationError, quote } from "../base/errors.js";
import { isSameList } from "../base/lists.js";
import { DISPOSE, weakly, type Weak } from "../base/platform.js";
import { extended } from "../base/records.js";
import { BY_REFERENCE, type AnyClass, type ClassResolver } from "../values/classes.js";
import { chooseStub, isCallableName, stubs, type Invoke } from "./contracts.js";
import {
  HANDLE,
  OPTIONS,
  handleOf,
  type CallOptions,
  type Handle,
  type Proxied,
  type RemoteClass,
} from "./references.js";

/**
 * On a namespace of a proxy: that proxy, or a view of it, and the prefix of the method names, such as "issues.". A
 * namespace has no handle of its own, so that sending it can never send the whole object that it is a part of.
 */
export const NAMESPACE: unique symbol = Symbol.for("farcall.namespace.1");

export interface NamespaceOfProxy {
  [NAMESPACE]?: [owner: object, prefix: string];
}

export type ChooseOptions = (present: CallOptions | undefined) => CallOptions;

/** On what is called like a proxy, but has no handle: a pending result, or a namespace of an HTTP batch's root. */
export const MAKE_VIEW: unique symbol = /* @__PURE__ */ Symbol.for("farcall.makeView.1");

export interface MakesViews {
  [MAKE_VIEW]?: (choose: ChooseOptions) => unknown;
}

/**
 * Releases one reference to a remote object, as `using` does. The proxy can no longer be called when its last reference
 * is released. Any other value is ignored.
 */
export function release(proxy: unknown): void {
  const handle = handleOf(proxy);
  handle?.scope.host.imports.release(handle);
}

/** What every proxy inherits. The tag also keeps Vue from wrapping it. */
const common: PropertyDescriptorMap = {
  [BY_REFERENCE]: { value: true },
  [Symbol.toStringTag]: { value: "Remote" },
  [DISPOSE]: {
    value(this: object): void {
      release(this);
    },
  },
};
/** Without this flag, MobX would replace a function in its state with a wrapper that has no handle. */
const functionPrototype = Object.create(Function.prototype, { ...common, isMobxAction: { value: true } }) as object;

/** A stub's redirect or default sets `started`, to learn which of its calls have run. */
export const methodCalls: { started?(handle: Handle, result: Promise<unknown> | undefined): void } = {};

function call(self: Proxied, method: string | null, args: unknown[]): Promise<unknown> | undefined {
  const handle = self[HANDLE]!;
  const result = handle.scope.host.outgoing.call(handle, self, method, args, self[OPTIONS]);
  methodCalls.started?.(handle, result);
  return result;
}

function callable(prototype: object): object {
  const self = (...args: unknown[]): unknown => call(self as Proxied, null, args);
  return Object.setPrototypeOf(self, prototype) as object;
}

export function createProxy(handle: Handle, prototype: object | undefined): object {
  const proxy = prototype ? (Object.create(prototype) as object) : callable(functionPrototype);
  handle.strong = proxy;
  return Object.defineProperty(proxy, HANDLE, { value: handle });
}

/** A view inherits from its proxy, and so keeps it alive and shares its identity on the wire. */
export function createView<T extends object>(proxy: T, options: CallOptions): T {
  const view = typeof proxy === "function" ? callable(proxy) : (Object.create(proxy) as object);
  return Object.defineProperty(view, OPTIONS, { value: extended((proxy as Proxied)[OPTIONS], options) }) as T;
}

export function defineMethod(prototype: object, name: string, invoke: Invoke): void {
  function method(this: (Proxied & NamespaceOfProxy) | undefined, ...args: unknown[]): unknown {
    const self = this?.[HANDLE] ? this : this?.[NAMESPACE]?.[0];
    if (self) return invoke(self, args);
    throw new RMIConfigurationError(
      `${quote(name)} was called without its object. Call it on the proxy, or pass an arrow function that does`,
    );
  }
  Object.defineProperty(prototype, name, { value: method, writable: true, configurable: true });
}

/** The remote call itself, without any decorator. */
export function directCall(name: string): Invoke {
  return (self, args) => call(self, name, args);
}

export function bindNamespace(prototype: object, owner: object, prefix: string): object {
  return Object.create(prototype, { [NAMESPACE]: { value: [owner, prefix] } }) as object;
}

/** The names that start with the prefix, without it. */
export function membersIn(names: readonly string[], prefix: string): string[] {
  return names.flatMap((name) => (name.startsWith(prefix) ? name.slice(prefix.length) : []));
}

/**
 * Builds the prototype of a class's proxies or, with a prefix, of one of their namespaces. A method "a.b" also makes a
 * namespace `a`. That is built when it is first read, so the dots in a peer's names cannot cost much memory.
 */
function buildPrototype(remoteClass: RemoteClass, resolver: ClassResolver, stub?: AnyClass, prefix = ""): object {
  const prototype = Object.create((stub ?? Object).prototype as object, common) as object;
  const names = membersIn(remoteClass.methods, prefix).filter(isCallableName);
  for (const name of names) if (!(name in prototype)) defineMethod(prototype, name, directCall(prefix + name));
  stubs.get(stub!)?.equip(prototype, prefix);

  for (const name of names) {
    const [key] = name.split(".", 1);
    if (key in prototype || !isCallableName(key)) continue;
    let inner: object | undefined;
    let instances: WeakMap<object, object> | undefined;
    Object.defineProperty(prototype, key, {
      get(this: NamespaceOfProxy): unknown {
        const path = `${prefix + key}.`;
        const innerStubs = inner ? [] : membersIn(remoteClass.stubs, `${path}@`);
        inner ??= buildPrototype(remoteClass, resolver, chooseStub(innerStubs, resolver, undefined), path);
        // A namespace keeps its identity, so that it can be a dependency of a React hook.
        if (!(instances ??= new WeakMap()).has(this)) {
          instances.set(this, bindNamespace(inner, this[NAMESPACE]?.[0] ?? this, path));
        }
        return instances.get(this);
      },
    });
  }
  return prototype;
}

/** The latest prototypes that were built for classes without stubs, and the names of their methods. */
const recentPrototypes: Weak<object>[] = [];
const methodsBehind = new WeakMap<object, readonly string[]>();
const MAX_RECENT = 16;

/**
 * Without stubs, a prototype depends only on the names of the methods, so connections share it. Otherwise code that
 * calls the same method on many connections would meet a hidden class for each, and V8 could not cache the lookup.
 */
function plainPrototype(remoteClass: RemoteClass, resolver: ClassResolver): object {
  for (const weak of recentPrototypes) {
    const known = weak.deref();
    if (known && isSameList(methodsBehind.get(known)!, remoteClass.methods)) return known;
  }
  const prototype = buildPrototype(remoteClass, resolver);
  methodsBehind.set(prototype, remoteClass.methods);
  if (recentPrototypes.push(weakly(prototype)) > MAX_RECENT) recentPrototypes.shift();
  return prototype;
}

/** The prototype of a class's proxies. It inherits from the most derived stub class that is known, or from `wanted`. */
export function prototypeFor(remoteClass: RemoteClass, resolver: ClassResolver, wanted?: AnyClass): object {
  const stub = chooseStub(remoteClass.stubs, resolver, wanted);
  if (remoteClass.prototype && remoteClass.stub === stub) return remoteClass.prototype;
  const build = stub || remoteClass.stubs.length > 0 ? buildPrototype : plainPrototype;
  remoteClass.stub = stub;
  return (remoteClass.prototype = build(remoteClass, resolver, stub));
}

/** The most text that the names of a class may take, together with those of methods that its peer has removed. */
const MAX_KEPT_TEXT = 1_000_000;

/** The key is an earlier class. All its proxies then share one merged class, and so one prototype. */
const mergedClasses = new WeakMap<RemoteClass, [fresh: RemoteClass, merged: RemoteClass]>();

function withEarlierMethods(fresh: RemoteClass, earlier: RemoteClass): RemoteClass {
  if (mergedClasses.get(earlier)?.[0] !== fresh) {
    const methods = [...new Set([...fresh.methods, ...earlier.methods])];
    const isMerged = methods.length > fresh.methods.length && methods.join().length < MAX_KEPT_TEXT;
    mergedClasses.set(earlier, [fresh, isMerged ? { stubs: fresh.stubs, methods } : fresh]);
  }
  return mergedClasses.get(earlier)![1];
}

/**
 * Gives a proxy the class that its object has in a new session. Once the peer has stated a version, the proxy also keeps
 * the methods that the peer has removed, so that an older page gets the peer's refusal and not a TypeError.
 */
export function changeClass(handle: Handle, fresh: RemoteClass, wanted?: AnyClass): void {
  const { remoteClass: earlier, proxy, scope } = handle;
  const { statedVersion, peerVersion = statedVersion } = scope.host.owner;
  handle.remoteClass = earlier && peerVersion !== undefined ? withEarlierMethods(fresh, earlier) : fresh;
  Reflect.setPrototypeOf(proxy!, prototypeFor(handle.remoteClass, scope.host.resolver, wanted));
}
