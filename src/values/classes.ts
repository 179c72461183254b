import { failureClasses } from "../base/errors.js";

export type AnyClass<T = unknown> = abstract new (...args: never[]) => T;

/** On the prototype of everything that always travels by reference. */
export const BY_REFERENCE: unique symbol = Symbol("farcall.byReference");

/** Maps names to classes and back. Only names travel, never code. */
export interface ClassResolver {
  getClass(name: string): AnyClass | undefined;
  getName(type: AnyClass): string | undefined;
}

/** @internal */
export interface ValueClass {
  name: string;
  write?: (instance: unknown) => unknown;
  /** Throws nothing but an RMITransferError. */
  read?: (data: unknown) => unknown;
}

/** @internal The classes that travel by value. */
export const valueClasses = new WeakMap<AnyClass, ValueClass>();

/** @internal The error classes that every peer knows, by name. */
export const builtInErrors: ReadonlyMap<unknown, AnyClass> = new Map<unknown, AnyClass>([
  ...[Error, EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError, AggregateError, DOMException].map(
    (type) => [type.name, type] as const,
  ),
  ...failureClasses,
]);

/** @internal Whether the name is that of ArrayBuffer, DataView or a typed array. */
export function isBinaryType(name: string): boolean {
  return /^(ArrayBuffer|DataView|(Uint8Clamped|(Ui|I)nt(8|16|32)|Float(16|32|64)|Big(Ui|I)nt64)Array)$/.test(name);
}

declare const VALUE: unique symbol;

/** A by-value message that is already encoded; see `preEncode`. It arrives as the value. */
export class PreEncoded<T = unknown> {
  declare readonly [VALUE]: T;

  /** @internal */
  constructor(
    /** Plain CBOR, as docs/protocol.md describes it. Do not change it. */
    readonly bytes: Uint8Array,
    /** @internal */
    readonly items: number,
    /** @internal */
    readonly depth: number,
  ) {}
}
