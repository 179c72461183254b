/// <reference lib="esnext.disposable" preserve="true" />
import type { PreEncoded } from "../values/classes.js";
import type { ByReference } from "./remote-object.js";

declare const ORIGINAL: unique symbol;

/** Every proxy. It remembers its original's type, which it has again when it is sent home. */
export interface RemoteProxy<T> extends ByReference, Disposable {
  readonly [ORIGINAL]?: [T];
}

type SomeFunction = (...args: never[]) => unknown;
type Primitive = string | number | bigint | boolean | symbol | null | undefined | void;
type Unchanged = Primitive | Date | RegExp | URL | Error | ArrayBuffer | ArrayBufferView | Blob | AbortSignal;
type Hidden = `_${string}` | "then" | "toJSON" | keyof typeof Object.prototype;

type MethodNames<T> = {
  [Name in keyof T]-?: Name extends Hidden | symbol ? never : NonNullable<T[Name]> extends SomeFunction ? Name : never;
}[keyof T];

type RemoteFunction<F, Self> = F extends (...args: infer Args) => infer Result
  ? (...args: SendableEach<Args>) => Promise<ReceivedResult<Awaited<Result>, Self>>
  : F;

/** `return this` gives a proxy, even from a class that has no mark. */
type ReceivedResult<Result, Self> = 0 extends 1 & Result
  ? Result
  : [Result, Self] extends [Self, Result]
    ? Remote<Self>
    : Received<Result>;

/** The type of a proxy of `T`: its methods only, with results as promises. */
export type Remote<T> = 0 extends 1 & T
  ? T
  : T extends SomeFunction
    ? RemoteFunction<T, never> & RemoteProxy<T>
    : { readonly [Name in keyof T as Name & MethodNames<T>]: RemoteFunction<T[Name], T> } & RemoteProxy<T>;

/**
 * Whether an object type is plain data. A class or an interface that has methods is taken for a value class, which
 * arrives as itself; only a type literal is assignable to the record.
 */
type IsData<T> = T extends Record<string, unknown> ? true : [MethodNames<T>] extends [never] ? true : false;

/** What a value of type `T` arrives as. */
export type Received<T> = unknown extends T
  ? T
  : T extends Unchanged
    ? T extends Uint8Array & { readUInt8: unknown }
      ? Uint8Array<ArrayBuffer>
      : T
    : T extends PreEncoded<infer Value>
      ? Received<Value>
      : typeof ORIGINAL extends keyof T
        ? T
        : T extends ByReference | SomeFunction
          ? Remote<T>
          : T extends readonly unknown[]
            ? ReceivedArray<T>
            : ReceivedObject<T>;

// Written out for arrays, because that form is resolved lazily and so allows recursive types.
type ReceivedArray<T extends readonly unknown[]> = T[number][] extends T
  ? T extends unknown[]
    ? Received<T[number]>[]
    : readonly Received<T[number]>[]
  : { [Index in keyof T]: Received<T[Index]> };

type ReceivedObject<T> =
  T extends Promise<infer Value>
    ? Promise<Received<Value>>
    : T extends ReadonlyMap<infer Key, infer Value>
      ? Map<Received<Key>, Received<Value>>
      : T extends ReadonlySet<infer Value>
        ? Set<Received<Value>>
        : T extends ReadableStream<infer Chunk>
          ? ReadableStream<Received<Chunk>>
          : T extends WritableStream<infer Chunk>
            ? WritableStream<Sendable<Chunk>>
            : T extends AsyncIterable<infer Item>
              ? AsyncIterableIterator<Received<Item>>
              : IsData<T> extends true
                ? { [Key in keyof T]: Received<T[Key]> }
                : T;

export type SendableEach<Args extends readonly unknown[]> = {
  [Index in keyof Args]: Sendable<Args[Index]> | PreEncoded<Args[Index]>;
};

/** What may be sent for a parameter of type `T`: also a proxy for its original, and an original for its proxy. */
export type Sendable<T> = unknown extends T
  ? T
  : T extends Unchanged
    ? T
    : typeof ORIGINAL extends keyof T
      ? T extends RemoteProxy<infer Original>
        ? T | (Original extends SomeFunction ? SendableFunction<Original> : Original & ByReference)
        : T
      : T extends SomeFunction
        ? SendableFunction<T>
        : T extends ByReference
          ? T | Remote<T>
          : T extends readonly unknown[]
            ? T[number][] extends T
              ? readonly Sendable<T[number]>[]
              : { [Index in keyof T]: Sendable<T[Index]> }
            : IsData<T> extends true
              ? { [Key in keyof T]: Sendable<T[Key]> }
              : T;

/** A callback gets what arrives, and may answer at once or later. */
type SendableFunction<F> = F extends (...args: infer Args) => infer Result
  ? (
      ...args: { [Index in keyof Args]: Received<Args[Index]> }
    ) => [Awaited<Result>] extends [void] ? unknown : Sendable<Awaited<Result>> | Promise<Sendable<Awaited<Result>>>
  : never;
