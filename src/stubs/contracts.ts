// What the core knows of stub classes. The decorators fill it in, so a program without them bundles none of their code.
import type { AnyClass, ClassResolver } from "../values/classes.js";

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
  handleOf(value: unknown): { scope: object; proxy: object | undefined; holds: number } | undefined;
  optionsOf(self: object): { timeout?: number; signal?: AbortSignal; oneWay?: boolean; pipe?: object } | undefined;
  createView(self: object, options: { pipe: undefined; oneWay: boolean }): object;
  /** The bare remote call. */
  direct(name: string): Invoke;
  defineMethod(prototype: object, name: string, invoke: Invoke): void;
  /** Tells the proxy's connection of an error that has no caller. */
  report(self: object, error: unknown): void;
}

export const stubNames = new WeakMap<AnyClass, string>();

/** Where a method stands: `chain` has the prototypes, or the classes for a static method, base first. */
export interface Declaration {
  chain: object[];
  level: number;
  name: string;
  body: AnyFunction;
  inherited: Method | undefined;
  hasStubs: boolean;
}

interface Decorations {
  /** The method with its settings, unless it is no part of the contract. */
  methodOf(declaration: Declaration): Method | undefined;
  /** The most derived of the named stub classes that is known here. `wanted` counts as known. */
  chooseStub(names: readonly string[], resolver: ClassResolver, wanted: AnyClass | undefined): AnyClass | undefined;
  /** Throws unless the peer's root has that stub among its own. */
  checkRoot(wanted: AnyClass, names: readonly string[] | undefined): void;
  /** Gives the prototype of a stub's proxies its methods, with the caller's decorators. */
  equip(prototype: object, stub: AnyClass, access: ProxyAccess): void;
  /** Passes the arguments through the checks to `run`. `refused` is told of an RMIValidationError before it is thrown. */
  check(
    checks: ArgumentCheck[],
    args: unknown[],
    run: (args: unknown[]) => unknown,
    refused: (error: Error) => void,
  ): unknown;
}

export const decorations: Partial<Decorations> = {};

export function isCallableName(name: string): boolean {
  return !(name[0] === "_" || name === "then" || name === "toJSON" || name in Object.prototype);
}

export function classOf(prototype: object): AnyClass | undefined {
  return Object.getOwnPropertyDescriptor(prototype, "constructor")?.value as AnyClass | undefined;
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

  chain.reverse().forEach((holder, level) => {
    for (const name of Object.getOwnPropertyNames(holder).filter(isCallableName)) {
      const { value, enumerable } = Object.getOwnPropertyDescriptor(holder, name)!;
      const body = value as AnyFunction;
      // Static fields are enumerable, and static methods are not.
      const isMethod = typeof body === "function" && !(enumerable && typeof start === "function");
      const declaration = { chain, level, name, body, inherited: methods.get(name), hasStubs: stubs.length > 0 };
      const method = isMethod && (decorations.methodOf ? decorations.methodOf(declaration) : { name });
      if (method) methods.set(name, method);
      else methods.delete(name);
    }
  });
  return { stubs, methods };
}
