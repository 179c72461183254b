/// <reference lib="esnext.disposable" preserve="true" />
import type { PreEncoded } from "../values/classes.js";
import type { ByReference } from "./remote-object.js";

declare const ORIGINAL: unique symbol;
declare const CONTENTS: unique symbol;
declare const NAMESPACE_OF: unique symbol;

/** Every proxy has this type. It records the type of the original object, so it can be passed where that is expected. */
export interface RemoteProxy<T> extends ByReference, Disposable {
  readonly [ORIGINAL]: T;
}

/** Marks the type of what `namespace` returns. */
export interface NamespaceWrapper<T> {
  readonly [CONTENTS]: T;
}

/** What `namespace` returns. It has the methods and the namespaces of `T`, for calls in its own process. */
export type Namespace<T> = {
  readonly [Name in keyof T as MemberName<T, Single<Name> & keyof T>]: T[Name];
} & NamespaceWrapper<T>;

/** Marks the type of a namespace of a proxy. */
export interface RemoteNamespace<T> {
  readonly [NAMESPACE_OF]: T;
}

type SomeFunction = (...args: never[]) => unknown;
type Primitive = string | number | bigint | boolean | symbol | null | undefined | void;
type NodeBuffer = Uint8Array & { readUInt8: unknown };
type Live = PromiseLike<unknown> | AsyncIterable<unknown> | ReadableStream<unknown> | WritableStream<never>;
type Hidden = `_${string}` | "then" | "toJSON" | keyof typeof Object.prototype | symbol;

type IsAny<T> = 0 extends 1 & T ? true : false;
type Same<A, B> = [A, B] extends [B, A] ? true : false;
type Identical<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;

/** The types whose members are not mapped. The compiler takes any record with a name and a message for an `Error`. */
type Leaf<T> =
  | Primitive
  | Date
  | RegExp
  | URL
  | ArrayBuffer
  | ArrayBufferView
  | Blob
  | AbortSignal
  | ("stack" extends keyof T ? Error : never);

/**
 * `T`, with `never` for each part that arrives as another type. A type that is assignable to this is left as it is, and so
 * keeps its name and its brands. It is a type of its own because a test on `Received` inside `Received` would not end.
 */
type Inert<T> = unknown extends T
  ? T
  : T extends Leaf<T>
    ? Exclude<T, NodeBuffer>
    : T extends ByReference | SomeFunction | Live | PreEncoded
      ? never
      : T extends readonly unknown[]
        ? readonly Inert<T[number]>[]
        : T extends ReadonlyMap<infer Key, infer Value>
          ? ReadonlyMap<Inert<Key>, Inert<Value>>
          : T extends ReadonlySet<infer Value>
            ? ReadonlySet<Inert<Value>>
            : { [Key in keyof T]: Inert<T[Key]> };

type IsFunction<T> =
  IsAny<T> extends true ? false : [T] extends [never] ? false : [T] extends [SomeFunction] ? true : false;
type MethodName<T, Name extends keyof T> = Name extends Hidden
  ? never
  : IsFunction<NonNullable<T[Name]>> extends true
    ? Name
    : never;

type IsNamespace<T> =
  IsAny<T> extends true
    ? false
    : [T] extends [never]
      ? false
      : [T] extends [NamespaceWrapper<unknown> | RemoteNamespace<unknown>]
        ? true
        : false;
type MemberName<T, Name extends keyof T> = Name extends Hidden
  ? never
  : true extends IsFunction<NonNullable<T[Name]>> | IsNamespace<NonNullable<T[Name]>>
    ? Name
    : never;

/** The names of the properties of `T` that hold a namespace. */
export type NamespaceNames<T> = keyof {
  [Name in keyof T as Name extends Hidden ? never : IsNamespace<NonNullable<T[Name]>> extends true ? Name : never]: 0;
};

/**
 * Whether an object type is a plain object. A class or an interface that has methods is taken for a value class or a
 * stub class, both of which arrive as themselves; only a type literal is assignable to the record.
 */
type IsPlain<T> =
  T extends Record<string, unknown>
    ? true
    : [keyof { [Name in keyof T as MethodName<T, Name>]: 0 }] extends [never]
      ? true
      : false;

/**
 * The compiler also tries a mapped type's `as` clause on all its keys at once, and does not cache that. Without this
 * way out, a class with a field that holds a proxy of that class would never resolve.
 */
type Single<Name, All = Name> = Name extends unknown ? ([All] extends [Name] ? Name : never) : never;

/** The type of a proxy of `T`: its methods and namespaces only, with results as promises. */
export type Remote<T> =
  IsAny<T> extends true
    ? T
    : T extends RemoteProxy<unknown> | null | undefined
      ? T
      : T extends SomeFunction
        ? RemoteFunction<T, never> & RemoteProxy<T>
        : ProxyOf<T>;

// These two have names so that a compiler's message shows `ProxyOf<Api>`, and not a list of all the methods.
type ProxyOf<T> = {
  readonly [Name in keyof T as MemberName<T, Single<Name> & keyof T>]: RemoteMember<T[Name], T>;
} & RemoteProxy<T>;

type NamespaceOf<T> = {
  readonly [Name in keyof T as MemberName<T, Single<Name> & keyof T>]: RemoteMember<T[Name], T>;
} & RemoteNamespace<T>;

/** A namespace may hold a proxy, or a namespace of one, as in a gateway. The caller then reaches the original. */
type Contents<T> = T extends
  RemoteProxy<infer Original> | RemoteNamespace<infer Original> | NamespaceWrapper<infer Original>
  ? Contents<Original>
  : T;

type RemoteMember<Member, Self> =
  Member extends NamespaceWrapper<infer T> ? NamespaceOf<Contents<T>> : RemoteFunction<Member, Self>;

/** An ordinary function is written out here, so that editors show it. The other branch is for generics and overloads. */
type RemoteFunction<F, Self> = F extends (...args: infer Args) => infer Result
  ? Identical<(...args: Args) => Result, F> extends true
    ? (...args: SendableEach<Args>) => Promise<ReceivedResult<Awaited<Result>, Self>>
    : RemoteSignatures<F, Signatures<F>, Self>
  : F;

type Signature = [args: readonly unknown[], result: unknown];

/** The last six overloads, with each type parameter replaced by its constraint. */
type Signatures<F> = F extends {
  (...args: infer A1): infer R1;
  (...args: infer A2): infer R2;
  (...args: infer A3): infer R3;
  (...args: infer A4): infer R4;
  (...args: infer A5): infer R5;
  (...args: infer A6): infer R6;
}
  ? [[A1, R1], [A2, R2], [A3, R3], [A4, R4], [A5, R5], [A6, R6]]
  : never;

/** A type parameter cannot be mapped, so the function's own signatures come first if they are true of the proxy. */
type RemoteSignatures<F, All extends Signature[], Self> = [HoldsRemotely<All[number]>, keyof F] extends [true, never]
  ? F & Overloads<All, Self>
  : Overloads<All, Self>;

type HoldsRemotely<S> = S extends [infer Args extends readonly unknown[], Promise<infer Value>]
  ? Args extends SendableEach<Args>
    ? Same<Value, Received<Value>>
    : false
  : false;

type Overloads<All, Self> = All extends [[infer Args extends readonly unknown[], infer Result], ...infer Rest]
  ? Call<Args, Result, Self> & Overloads<Rest, Self>
  : unknown;

type Call<Args extends readonly unknown[], Result, Self> = (
  ...args: SendableEach<Args>
) => Promise<ReceivedResult<Awaited<Result>, Self>>;

/** `return this` sends a proxy, even if the class is not marked as remote. */
type ReceivedResult<Result, Self> =
  IsAny<Result> extends true ? Result : Same<Result, Self> extends true ? Remote<Self> : Received<Result>;

/** What a value of type `T` arrives as. */
export type Received<T> = unknown extends T
  ? T
  : T extends Inert<T>
    ? T
    : T extends NodeBuffer
      ? Uint8Array<ArrayBuffer>
      : T extends ByReference | SomeFunction
        ? Remote<T>
        : T extends PreEncoded<infer Value>
          ? Received<Value>
          : T extends readonly unknown[]
            ? ReceivedArray<T>
            : ReceivedObject<T>;

// Arrays and short tuples are written out, because only that form is resolved lazily and so allows recursive types.
type ReceivedArray<T extends readonly unknown[]> = T[number][] extends T
  ? T extends unknown[]
    ? Received<T[number]>[]
    : readonly Received<T[number]>[]
  : T extends readonly [infer A, infer B]
    ? [Received<A>, Received<B>]
    : T extends readonly [infer A, infer B, infer C]
      ? [Received<A>, Received<B>, Received<C>]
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
              : IsPlain<T> extends true
                ? { [Key in keyof T]: Received<T[Key]> }
                : T;

export type SendableEach<Args extends readonly unknown[]> = {
  [Index in keyof Args]: Arg<Args[Index]>;
};

/** What a remote call accepts for a parameter of type `T`. It has a name, so that an editor shows `Arg<number>`. */
type Arg<T> = Sendable<T> | PreEncoded<T>;

/** What may be sent for a parameter of type `T`: also a proxy for its original, and an original for its proxy. */
export type Sendable<T> = unknown extends T
  ? T
  : T extends Inert<T> | NodeBuffer
    ? T
    : T extends RemoteProxy<infer Original>
      ? Original extends SomeFunction
        ? Callback<Original> | RemoteProxy<Original>
        : T | (Original & ByReference)
      : T extends SomeFunction
        ? Callback<T> | RemoteProxy<T>
        : T extends ByReference
          ? T | RemoteProxy<T>
          : T extends readonly unknown[]
            ? SendableArray<T>
            : SendableObject<T>;

type SendableArray<T extends readonly unknown[]> = T[number][] extends T
  ? readonly Sendable<T[number]>[]
  : T extends readonly [infer A, infer B]
    ? readonly [Sendable<A>, Sendable<B>]
    : T extends readonly [infer A, infer B, infer C]
      ? readonly [Sendable<A>, Sendable<B>, Sendable<C>]
      : { [Index in keyof T]: Sendable<T[Index]> };

type SendableObject<T> =
  T extends Promise<infer Value>
    ? Promise<Sendable<Value>>
    : T extends ReadonlyMap<infer Key, infer Value>
      ? ReadonlyMap<Sendable<Key>, Sendable<Value>>
      : T extends ReadonlySet<infer Value>
        ? ReadonlySet<Sendable<Value>>
        : T extends ReadableStream<infer Chunk>
          ? ReadableStream<Sendable<Chunk>>
          : T extends WritableStream<infer Chunk>
            ? WritableStream<Received<Chunk>>
            : T extends AsyncIterable<infer Item>
              ? AsyncIterable<Sendable<Item>>
              : IsPlain<T> extends true
                ? { [Key in keyof T]: Sendable<T[Key]> }
                : T | RemoteProxy<T>;

/** A callback is called with received values, and may return a value or a promise. */
type Callback<F> = F extends (...args: infer Args) => infer Result
  ? (
      ...args: { [Index in keyof Args]: Received<Args[Index]> }
    ) => [Awaited<Result>] extends [void] ? unknown : Sendable<Awaited<Result>> | Promise<Sendable<Awaited<Result>>>
  : never;

/** The names of the methods that do not return a promise, as each does on a proxy. */
type SynchronousMethods<T> = {
  [Name in keyof T & string]: Name extends Hidden
    ? never
    : T[Name] extends (...args: never[]) => PromiseLike<unknown>
      ? never
      : T[Name] extends SomeFunction
        ? Name
        : never;
}[keyof T & string];

/** A stub's proxy has the stub's own type, unless that would hide a promise, or the stub has namespaces. */
export type StubProxy<Stub> = [SynchronousMethods<Stub> | NamespaceNames<Stub>] extends [never] ? Stub : Remote<Stub>;
