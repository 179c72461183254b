// Which methods an object offers, and what the core knows about stub classes. Decorators attach their behaviour to the
// classes that they decorate, so a program without decorators bundles none of their code.
import { shared } from "../base/copies.js";
import { isPlain, prototypesOf } from "../base/kinds.js";
import type { AnyClass, ClassResolver } from "../values/classes.js";
import type { Token } from "../values/tokens.js";

export type AnyFunction = (...args: unknown[]) => unknown;

/** Checks a call's arguments and passes them to `run`. If they are invalid, it calls `refused` and then throws. */
export type Guard = (args: unknown[], run: (args: unknown[]) => unknown, refused: (error: Error) => void) => unknown;

export interface Method {
  name: string;
  forbidden?: boolean;
  guard?: Guard;
  /** For a method that another object implements, as in a namespace. Returns the `Callee` of a call on `owner`. */
  find?(owner: object): object;
}

/** Makes a call on `self`, which is a proxy or a view of one. It returns nothing if the view is one-way. */
export type Invoke = (self: object, args: unknown[]) => Promise<unknown> | undefined;

export interface Stub {
  readonly name: string;
  /** The class as it was when it was marked. Instrumentation may replace its prototype's `constructor` later. */
  readonly type: AnyClass;
  /** The names of the namespaces that the stub declares, if it has a list. */
  readonly namespaces: readonly string[] | undefined;
  /** Defines the stub's methods, with the caller's decorators, on a prototype of proxies or of their namespace. */
  equip(prototype: object, prefix?: string): void;
  /** Throws unless this stub is among the stubs of the peer's root. */
  checkRoot(names: readonly string[] | undefined): void;
}

/** Each stub is registered under its class and under its prototype. */
export const stubs = shared("stubs.1", new WeakMap<object, Stub>());

/** Where a method is declared. `chain` has the prototypes, or the classes for a static method, base first. */
export interface Declaration {
  chain: object[];
  level: number;
  name: string;
  body: AnyFunction;
  inherited: Method | undefined;
  hasStubs: boolean;
}

/** Returns the method with its decorators' settings, or nothing if the method is not part of the contract. */
export type MethodReader = (declaration: Declaration) => Method | undefined;

/** The key is the prototype, class or decorator metadata on which a decorator has recorded settings. */
export const methodReaders = shared("methodReaders.1", new WeakMap<object, MethodReader>());

/** The targets of `@RMIRedirect`. They are the caller's code, so a peer cannot call them as static methods. */
export const redirects = shared("redirects", new WeakSet<object>());

/** On a stub's proxy: the remote calls that its redirects replace, by method name. */
export const REAL_CALLS: unique symbol = Symbol.for("farcall.realCalls.1");

export function isCallableName(name: string): boolean {
  return !(name[0] === "_" || name === "then" || name === "toJSON" || name in Object.prototype);
}

/** The class of a prototype. A `constructor` that belongs to another prototype is ignored. */
function classOf(prototype: object): AnyClass | undefined {
  const type = (prototype as { constructor?: AnyClass }).constructor;
  return stubs.get(prototype)?.type ?? (type?.prototype === prototype ? type : undefined);
}

/** The stub that a prototype belongs to. An older copy of farcall registers its stubs by class only. */
export function stubOf(prototype: object): Stub | undefined {
  return typeof prototype === "function" ? undefined : stubs.get(classOf(prototype)!);
}

/** The object in which standard decorators record the settings of a class or of its prototype. */
export function metadataOf(target: object): object | undefined {
  const type = typeof target === "function" ? target : classOf(target);
  // Compilers use the registered symbol where `Symbol.metadata` is missing and cannot be added.
  const key = Symbol.metadata ?? Symbol.for("Symbol.metadata");
  return type && (Object.getOwnPropertyDescriptor(type, key)?.value as object | undefined);
}

/**
 * The methods that a prototype offers, or the static methods of a class, or an object's own functions.
 * If the chain has stub classes, only they declare methods, and `stubs` has their names, most derived first.
 */
export function contractOf(start: object, inherit = true): { stubs: string[]; methods: Map<string, Method> } {
  // This leaves out Function.prototype, of any realm: it is the only function that does not inherit from a function.
  const isOwn = (link: object): boolean => typeof link !== "function" || !isPlain(link);
  const chain = [start, ...(inherit ? prototypesOf(start).filter(isOwn) : [])];
  const stubNames = chain.flatMap((link) => stubOf(link)?.name ?? []);
  const hasStubs = stubNames.length > 0;
  const read = chain.map((link) => methodReaders.get(link) ?? methodReaders.get(metadataOf(link)!)).find(Boolean);
  const methods = new Map<string, Method>();

  chain.reverse().forEach((link, level) => {
    for (const name of Object.getOwnPropertyNames(link).filter(isCallableName)) {
      const { value, enumerable } = Object.getOwnPropertyDescriptor(link, name)!;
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

/** What a peer may call on an object. The callee checks each call against this, whatever the peer sends. */
export interface Description {
  readonly stubs: readonly string[];
  readonly methods: ReadonlyMap<unknown, Method>;
  /** The operands of its DESCRIBE message. */
  readonly tokens: Token[];
  /** Two descriptions have the same key if they look the same to the peer. */
  readonly key: string;
}

/** The most derived of the named stub classes that is known in this process. `wanted` counts as known. */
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
