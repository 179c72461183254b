// What the core knows of stub classes. The decorators fill it in, so a program without them bundles none of their code.
import type { AnyClass } from "../values/classes.js";

/** On the prototype of everything that always travels by reference. */
export const BY_REFERENCE: unique symbol = Symbol("farcall.byReference");

/** Checks a call's arguments, and returns those to use. It throws an RMIValidationError to refuse them. */
export type ArgumentCheck = (args: unknown[]) => unknown[] | Promise<unknown[]>;

export type AnyFunction = (...args: unknown[]) => unknown;

/** What a method's decorators have recorded. */
export interface MethodSettings {
  /** Given the class that declares the method, finds the function that replaces it. */
  redirect?: (owner: AnyClass, method: string) => unknown;
  rethrow?: new (message: string, options: { cause: unknown }) => unknown;
  defaultOnFailure?: boolean;
  cache?: boolean;
  forbidden?: boolean;
  checks?: ArgumentCheck[];
}

export interface Method extends MethodSettings {
  name: string;
  /** The class that declares it, and its body there. */
  owner?: AnyClass;
  body?: AnyFunction;
}

/** A call on `self`, which is a proxy or a view of one. It gives nothing if the view is one-way. */
export type Invoke = (self: object, args: unknown[]) => Promise<unknown> | undefined;

/** How the decorators see proxies, which belong to a higher layer. */
export interface ProxyAccess {
  handleOf(value: unknown): { scope: object; proxy: WeakRef<object> | undefined; holds: number } | undefined;
  optionsOf(self: object): { timeout?: number; signal?: AbortSignal; oneWay?: boolean; pipe?: object } | undefined;
  createView(self: object, options: { pipe: undefined; oneWay: boolean }): object;
  /** Tells the proxy's connection of an error that has no caller. */
  report(self: object, error: unknown): void;
}

/** What a proxy's method does, and the real call, which is the same without the redirect. */
export interface StubMethod {
  invoke: Invoke;
  real: Invoke;
}

export const stubNames = new WeakMap<AnyClass, string>();

/** The functions that stand in for calls. They are the caller's, so a peer cannot call them as static methods. */
export const redirects = new WeakSet<object>();

export const decorations: {
  /** The settings recorded on this very prototype, or on this class for a static method. */
  settingsOf?(holder: object, method: string): MethodSettings | undefined;
  /** Adds the caller's decorators to a call. */
  behave?(method: Method, call: Invoke, access: ProxyAccess): StubMethod;
} = {};

export function isCallableName(name: string): boolean {
  return !(name[0] === "_" || name === "then" || name === "toJSON" || name in Object.prototype);
}

function classOf(prototype: object): AnyClass | undefined {
  return Object.getOwnPropertyDescriptor(prototype, "constructor")?.value as AnyClass | undefined;
}

/** If a standard class decorator returns a subclass, that gets the metadata of methods which it only inherits. */
function settingsAt(baseFirst: object[], level: number, name: string): MethodSettings | undefined {
  const settings = decorations.settingsOf?.(baseFirst[level], name);
  const heir = baseFirst[level + 1];
  return settings || !heir || Object.hasOwn(heir, name) ? settings : settingsAt(baseFirst, level + 1, name);
}

/**
 * The methods that a prototype offers, or the static methods of a class, or an object's own functions.
 * If there are stub classes in the chain, only they declare methods; `stubs` has their names, most derived first.
 */
export function contractOf(start: object, inherit = true): { stubs: string[]; methods: Map<string, Method> } {
  const chain: object[] = [];
  for (let holder: unknown = start; holder && holder !== Function.prototype; holder = Object.getPrototypeOf(holder)) {
    if (chain.push(holder) && !inherit) break;
  }
  const stubs = chain.flatMap((holder) => stubNames.get(classOf(holder)!) ?? []);
  const methods = new Map<string, Method>();
  const isStatic = typeof start === "function";

  chain.reverse().forEach((holder, level) => {
    const owner = classOf(holder);
    for (const name of Object.getOwnPropertyNames(holder).filter(isCallableName)) {
      const { value: body, enumerable } = Object.getOwnPropertyDescriptor(holder, name)!;
      const settings = settingsAt(chain, level, name);
      const inherited = methods.get(name);
      // Static fields are enumerable, and static methods are not.
      if (typeof body !== "function" || (isStatic && (enumerable || redirects.has(body)))) methods.delete(name);
      else if (stubNames.has(owner!)) methods.set(name, { ...settings, name, owner, body: body as AnyFunction });
      else if (inherited || stubs.length === 0) {
        // An implementation can add to the callee's checks, but never lift them.
        const checks = settings?.checks
          ? [...new Set(inherited?.checks?.concat(settings.checks) ?? settings.checks)]
          : inherited?.checks;
        methods.set(name, { ...inherited, name, checks, forbidden: inherited?.forbidden || settings?.forbidden });
      }
    }
  });
  return { stubs, methods };
}
