// Which methods an object offers, and what the core knows of stub classes. Decorators leave their behaviour on the
// classes that they decorate, so a program without them bundles none of their code.
import { shared } from "../base/copies.js";
import { isPlain, prototypesOf } from "../base/kinds.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";
import type { Token } from "../values/tokens.js";

export type AnyFunction = (...args: unknown[]) => unknown;

/** Passes a call's arguments, once they are checked, to `run`. `refused` is told of a refusal before it is thrown. */
export type Guard = (args: unknown[], run: (args: unknown[]) => unknown, refused: (error: Error) => void) => unknown;

export interface Method {
  name: string;
  forbidden?: boolean;
  guard?: Guard;
  /** For a method that another object implements, as in a namespace. Returns the `Callee` of a call on `owner`. */
  find?(owner: object): object;
}

/** A call on `self`, which is a proxy or a view of one. It gives nothing if the view is one-way. */
export type Invoke = (self: object, args: unknown[]) => Promise<unknown> | undefined;

export interface Stub {
  readonly name: string;
  /** Gives the prototype of its proxies their methods, with the caller's decorators. */
  equip(prototype: object): void;
  /** Throws unless it is among the stubs of the peer's root. */
  checkRoot(names: readonly string[] | undefined): void;
}

export const stubs = shared("stubs.1", new WeakMap<AnyClass, Stub>());

/** Where a method stands: `chain` has the prototypes, or the classes for a static method, base first. */
export interface Declaration {
  chain: object[];
  level: number;
  name: string;
  body: AnyFunction;
  inherited: Method | undefined;
  hasStubs: boolean;
}

/** Gives the method with its settings, unless it is no part of the contract. */
export type MethodReader = (declaration: Declaration) => Method | undefined;

/** By the prototype, class or decorator metadata on which a decorator has left something. */
export const methodReaders = shared("methodReaders.1", new WeakMap<object, MethodReader>());

/** The functions that stand in for calls. They are the caller's, so a peer cannot call them as static methods. */
export const redirects = shared("redirects", new WeakSet<object>());

/** On a stub's proxy: the calls behind its redirects, by name. */
export const REAL_CALLS: unique symbol = Symbol.for("farcall.realCalls.1");

export function isCallableName(name: string): boolean {
  return !(name[0] === "_" || name === "then" || name === "toJSON" || name in Object.prototype);
}

export function classOf(prototype: object): AnyClass | undefined {
  return Object.getOwnPropertyDescriptor(prototype, "constructor")?.value as AnyClass | undefined;
}

/** Where standard decorators record what belongs to a class or to its prototype. */
export function metadataOf(holder: object): object | undefined {
  const type = typeof holder === "function" ? holder : classOf(holder);
  // Where the symbol is missing and cannot be added, compilers fall back on this one.
  const key = Symbol.metadata ?? Symbol.for("Symbol.metadata");
  return type && (Object.getOwnPropertyDescriptor(type, key)?.value as object | undefined);
}

/**
 * The methods that a prototype offers, or the static methods of a class, or an object's own functions.
 * If there are stub classes in the chain, only they declare methods; `stubs` has their names, most derived first.
 */
export function contractOf(start: object, inherit = true): { stubs: string[]; methods: Map<string, Method> } {
  // Each realm has its own Function.prototype: the one function that inherits from none.
  const isOwn = (holder: object): boolean => typeof holder !== "function" || !isPlain(holder);
  const chain = [start, ...(inherit ? prototypesOf(start).filter(isOwn) : [])];
  const stubNames = chain.flatMap((holder) => stubs.get(classOf(holder)!)?.name ?? []);
  const hasStubs = stubNames.length > 0;
  const read = chain.map((holder) => methodReaders.get(holder) ?? methodReaders.get(metadataOf(holder)!)).find(Boolean);
  const methods = new Map<string, Method>();

  chain.reverse().forEach((holder, level) => {
    for (const name of Object.getOwnPropertyNames(holder).filter(isCallableName)) {
      const { value, enumerable } = Object.getOwnPropertyDescriptor(holder, name)!;
      const body = value as AnyFunction;
      // Static fields are enumerable, and static methods are not.
      const isMethod =
        typeof body === "function" && !(typeof start === "function" && (enumerable || redirects.has(body)));
      const declaration = { chain, level, name, body, inherited: methods.get(name), hasStubs };
      const method = isMethod && (read ? read(declaration) : { name });
      if (method) methods.set(name, method);
      else methods.delete(name);
    }
  });
  return { stubs: stubNames, methods };
}

/** What a peer may call on an object. The callee goes by this alone, whatever the wire says. */
export interface Description {
  readonly methods: ReadonlyMap<unknown, Method>;
  /** The operands of its DESCRIBE message. */
  readonly tokens: Token[];
  /** Equal for descriptions that look the same to the peer. */
  readonly key: string;
}

/** The most derived of the named stub classes that is known here. `wanted` counts as known. */
export function chooseStub(
  names: readonly string[],
  resolver: ClassResolver,
  wanted: AnyClass | undefined,
): AnyClass | undefined {
  for (const name of names) {
    const type = resolver.getClass(name);
    if (stubs.has(type!)) return !wanted || type!.prototype instanceof wanted ? type : wanted;
  }
  return wanted;
}
