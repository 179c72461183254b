import { shared } from "../base/copies.js";
import { failureClasses } from "../base/errors.js";
import { globalClass } from "../base/kinds.js";

export type AnyClass<T = unknown> = abstract new (...args: never[]) => T;

/** This key is on the prototype of every object that is always sent by reference. */
export const BY_REFERENCE: unique symbol = Symbol.for("farcall.byReference");

/** Maps names to classes and back. Only names are sent, never code. */
export interface ClassResolver {
  getClass(name: string): AnyClass | undefined;
  getName(type: AnyClass): string | undefined;
}

/** @internal */
export interface ValueClass {
  name: string;
  /** The class as it was registered, which is what resolvers know. */
  type?: AnyClass;
  /** Whether it also covers the instances of subclasses. */
  subclasses?: boolean | undefined;
  write?: (instance: unknown) => unknown;
  /** It throws only RMITransferErrors. */
  read?: (data: unknown) => unknown;
  /** The instances that `write` has marked with `remote`. Those are references only within their own data. */
  sharingThemselves: WeakSet<object>;
}

/** @internal In a copy of a written value, this stands for an instance whose own data refers to it with `remote`. */
export class SharedInstance {
  constructor(readonly instance: object) {}
}

/** Takes Headers, URLSearchParams, Request and Response apart, and makes them again. */
export interface FetchCodec {
  write(value: object, tag: string): [text: string, body: unknown];
  read(text: string, body: unknown): object;
}

/** @internal The classes that are sent by value, by constructor and also by prototype. */
export const valueClasses = shared("valueClasses.1", new WeakMap<object, ValueClass>());

/** @internal The value class as which an object is sent, if any. */
export function valueClassOf(instance: object): ValueClass | undefined {
  let prototype = Object.getPrototypeOf(instance) as object | null;
  // An older copy of farcall registers only the constructor.
  const own = valueClasses.get(prototype!) ?? valueClasses.get(prototype?.constructor as AnyClass);
  if (own) return own;
  while ((prototype &&= Object.getPrototypeOf(prototype) as object | null)) {
    const inherited = valueClasses.get(prototype);
    if (inherited) return inherited.subclasses ? inherited : undefined;
  }
  return undefined;
}

/** @internal The error class of that name, if it is one that every peer knows. */
export function builtInError(name: string): AnyClass | undefined {
  const isGlobal = /^((Eval|Range|Reference|Syntax|Type|URI|Aggregate)?Error|DOMException)$/.test(name);
  return isGlobal ? globalClass(name) : failureClasses.get(name);
}

declare const VALUE: unique symbol;

/** A by-value message that is already encoded; see `preEncode`. It arrives as the value. */
export class PreEncoded<T = unknown> {
  declare readonly [VALUE]: T;

  /** @internal */
  constructor(
    /** Plain CBOR, as docs/internals/protocol.md describes it. Do not change it. */
    readonly bytes: Uint8Array,
    /** @internal */
    readonly items: number,
    /** @internal */
    readonly depth: number,
  ) {}

  /** @internal Another copy of farcall recognizes the class by this tag. */
  get [Symbol.toStringTag](): string {
    return "PreEncoded";
  }
}
