import { RMIConfigurationError, quote } from "../base/errors.js";
import { DISPOSE } from "../base/platform.js";
import { BY_REFERENCE, type AnyClass, type ClassResolver } from "../values/classes.js";
import { chooseStub, stubs, type Invoke } from "./contracts.js";
import {
  HANDLE,
  OPTIONS,
  handleOf,
  type CallOptions,
  type Handle,
  type Proxied,
  type RemoteClass,
} from "./references.js";

/** Gives back one arrival of a proxy, which is dead when none is left. Anything else is left alone. */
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
const functionPrototype = Object.create(Function.prototype, common) as object;

function call(self: Proxied, method: string | null, args: unknown[]): Promise<unknown> | undefined {
  const handle = self[HANDLE]!;
  return handle.scope.host.outgoing.call(handle, self, method, args, self[OPTIONS]);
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
  return Object.defineProperty(view, OPTIONS, { value: { ...(proxy as Proxied)[OPTIONS], ...options } }) as T;
}

export function defineMethod(prototype: object, name: string, invoke: Invoke): void {
  function method(this: Proxied | undefined, ...args: unknown[]): unknown {
    if (this?.[HANDLE]) return invoke(this, args);
    throw new RMIConfigurationError(
      `${quote(name)} was called without its object. Call it on the proxy, or pass an arrow function that does`,
    );
  }
  Object.defineProperty(prototype, name, { value: method, writable: true, configurable: true });
}

/** The bare remote call. */
export function directCall(name: string): Invoke {
  return (self, args) => call(self, name, args);
}

/** A real prototype, on the most derived stub class that is known here, if any. `wanted` counts as known. */
export function prototypeFor(remoteClass: RemoteClass, resolver: ClassResolver, wanted?: AnyClass): object {
  const stub = chooseStub(remoteClass.stubs, resolver, wanted);
  if (remoteClass.prototype && remoteClass.stub === stub) return remoteClass.prototype;
  const prototype = Object.create((stub ?? Object).prototype as object, common) as object;
  for (const name of remoteClass.methods) if (!(name in prototype)) defineMethod(prototype, name, directCall(name));
  if (stub) stubs.get(stub)!.equip(prototype);
  remoteClass.stub = stub;
  return (remoteClass.prototype = prototype);
}
