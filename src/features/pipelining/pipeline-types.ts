import type { ByReference } from "../../objects/remote-object.js";
import type { NamespaceWrapper, RemoteNamespace } from "../../objects/remote-types.js";
import type { PreEncoded } from "../../values/classes.js";

type SomeFunction = (...args: never[]) => unknown;

declare const PENDING: unique symbol;

type SomeNamespace = NamespaceWrapper<unknown> | RemoteNamespace<unknown>;

/** A result that may not have arrived yet. Await it, pass it as an argument, or make another call on it. */
export interface Pending<T> extends Promise<T> {
  readonly [PENDING]: T;
}

/** An argument, in which anything may be a pending result. */
type Argument<T> = T | Pending<T> | WithPendingParts<T>;

type WithPendingParts<T> = T extends ByReference | SomeFunction | PreEncoded
  ? never
  : T extends readonly unknown[]
    ? ArgumentArray<T>
    : T extends object
      ? { [Key in keyof T]: Argument<T[Key]> }
      : never;

// Arrays and short tuples are written out, because only that form is resolved lazily and so allows recursive types.
type ArgumentArray<T extends readonly unknown[]> = T[number][] extends T
  ? readonly Argument<T[number]>[]
  : T extends readonly [infer A, infer B]
    ? readonly [Argument<A>, Argument<B>]
    : T extends readonly [infer A, infer B, infer C]
      ? readonly [Argument<A>, Argument<B>, Argument<C>]
      : { [Index in keyof T]: Argument<T[Index]> };

type PipelinedFunction<F> = F extends (...args: infer Args) => infer Result
  ? (...args: { [Index in keyof Args]: Argument<Args[Index]> }) => Pipelined<Awaited<Result>>
  : never;

/** A proxy whose calls return pending results. */
export type Pipeline<T> = T extends SomeFunction ? PipelinedFunction<T> : PipelineOf<T>;

/** This has a name so that a compiler's message does not list all the methods. */
type PipelineOf<T> = {
  readonly [Name in keyof T as MemberName<T, Name>]-?: 0 extends 1 & T[Name]
    ? PipelinedFunction<T[Name]>
    : Pipeline<NonNullable<T[Name]>>;
};

/** A call in an optional namespace fails if the namespace is absent, so the type need not say `undefined`. */
type MemberName<T, Name extends keyof T> = Name extends string
  ? T[Name] extends SomeFunction
    ? Name
    : [NonNullable<T[Name]>] extends [never]
      ? never
      : NonNullable<T[Name]> extends SomeNamespace
        ? Name
        : never
  : never;

/** A pipeline cannot read the contents of these, because they are behind getters and methods. */
type Opaque =
  | ReadonlyMap<unknown, unknown>
  | ReadonlySet<unknown>
  | RegExp
  | URL
  | ArrayBuffer
  | ArrayBufferView
  | Blob
  | AbortSignal
  | AsyncIterable<unknown>
  | ReadableStream
  | WritableStream;

/** A function of a class or an interface, such as a Date's, is taken for a method; in a type literal it is remote. */
type OwnKey<T, Key extends keyof T> = Key extends
  "then" | "catch" | "finally" | "toJSON" | keyof typeof Object.prototype
  ? never
  : T extends Record<string, unknown>
    ? Key
    : T[Key] extends SomeFunction
      ? T[Key] extends ByReference
        ? Key
        : never
      : Key;

type Properties<T> = T extends Opaque
  ? unknown
  : T extends readonly unknown[]
    ? { readonly [Index in keyof T & `${number}`]: Pipelined<T[Index]> } & Elements<T[number]>
    : { readonly [Key in keyof T & string as OwnKey<T, Key>]-?: Pipelined<T[Key]> };

type Elements<T> = {
  readonly [index: number]: Pipelined<T>;
  readonly length: Pipelined<number>;
};

/** A pending result, with all that a pipeline can reach from it. */
export type Pipelined<T> = 0 extends 1 & T
  ? T
  : Pending<T> &
      ([NonNullable<T>] extends [never]
        ? unknown
        : [NonNullable<T>] extends [ByReference | SomeFunction]
          ? Pipeline<NonNullable<T>>
          : [NonNullable<T>] extends [object]
            ? Properties<NonNullable<T>>
            : unknown);

/** What a map's function returns, with each pending result in it replaced by its value. */
type Settled<T> = 0 extends 1 & T
  ? T
  : T extends Pending<infer Value>
    ? Value
    : T extends ByReference | SomeFunction | Opaque | Date
      ? T
      : T extends readonly unknown[] | Record<string, unknown>
        ? { [Key in keyof T]: Settled<T[Key]> }
        : T;

/** The result of `mapRemote`. */
export type Mapped<List, Result> = List extends readonly unknown[]
  ? (Settled<Result> | Extract<List[number], null | undefined>)[]
  : List;
