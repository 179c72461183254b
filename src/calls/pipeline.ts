import { RMICallForbiddenError, RMIConfigurationError, asFailure, handled, ignore, quote } from "../errors.js";
import { Handle, OPTIONS, handleOf, type CallOptions, type Proxied } from "../objects/handle.js";
import { createView } from "../objects/proxy.js";
import { isByReference, type ByReference } from "../objects/remote-object.js";
import { describe } from "../objects/description.js";
import type { AnyFunction } from "../stubs/contracts.js";
import { follow } from "./answers.js";
import { BEHIND, PendingResult, behind, enablePipelining } from "./pending-results.js";
import type { Pipe } from "./pipe.js";

enablePipelining();

type SomeFunction = (...args: never[]) => unknown;

declare const PENDING: unique symbol;

/** A result that may still be on its way. Await it, pass it as an argument, or go on from it. */
export interface Pending<T> extends Promise<T> {
  readonly [PENDING]: T;
}

/** An argument, in which anything may be a pending result. */
type Argument<T> =
  | T
  | Pending<T>
  | (T extends ByReference | SomeFunction ? never : T extends object ? { [Key in keyof T]: Argument<T[Key]> } : never);

type PipelinedFunction<F> = F extends (...args: infer Args) => infer Result
  ? (...args: { [Index in keyof Args]: Argument<Args[Index]> }) => Pipelined<Awaited<Result>>
  : never;

/** A proxy whose calls give pending results. */
export type Pipeline<T> = T extends SomeFunction
  ? PipelinedFunction<T>
  : { readonly [Name in keyof T & string as T[Name] extends SomeFunction ? Name : never]: PipelinedFunction<T[Name]> };

/** What these hold is behind accessors and methods, which are out of reach. */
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

interface Elements<T> {
  readonly [index: number]: Pipelined<T>;
  readonly length: Pipelined<number>;
}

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

interface Step {
  pipe: Pipe;
  promise: Promise<unknown>;
  result: { value: unknown } | undefined;
  options: CallOptions | undefined;
}

function isReference(value: unknown): boolean {
  return Object(value) === value && isByReference(value as object);
}

function isPending(value: unknown): value is Promise<unknown> {
  return behind(value) !== undefined;
}

function followLocally(value: unknown, path: string[]): unknown {
  try {
    return follow(value, path, isReference);
  } catch (error) {
    throw asFailure(error as RMICallForbiddenError);
  }
}

/** Calls a method of a result that is here, by the same rule as the callee would have. */
function callOn(value: unknown, path: string[], args: unknown[], options: CallOptions | undefined): unknown {
  const name = path.at(-1);
  const holder = followLocally(value, path.slice(0, -1));
  const isMethod = name !== undefined && isReference(holder);
  const target = (isMethod ? holder : followLocally(value, path)) as object;
  if (isReference(target)) {
    if (!handleOf(target) && args.some(isPending)) {
      // A local object gets its arguments as they are, so they must be there first.
      const given = args.map(async (arg) => [isPending(arg) ? await arg : arg]);
      return Promise.all(given).then((all) => callOn(value, path, all.flat(), options));
    }
    const view = handleOf(target) && options ? createView(target, options) : target;
    if (!isMethod && typeof view === "function") return (view as AnyFunction)(...args);
    if (isMethod && describe(target)?.methods.has(name)) return (view as Record<string, AnyFunction>)[name](...args);
  }
  throw asFailure(
    new RMICallForbiddenError(
      `A pipeline can only call remote objects and functions, and ${quote(path.join("."))} is neither`,
    ),
  );
}

function callAfter(earlier: Step, path: string[], args: unknown[], pipe: Pipe): unknown {
  const { options } = earlier;
  if (earlier.result) return callOn(earlier.result.value, path, args, { ...options, pipe });
  const callLocally = (given: unknown[]): Promise<unknown> => {
    return handled(earlier.promise.then((value) => callOn(value, path, given, options)));
  };
  const { id, scope } = earlier.pipe;
  if (!id || !scope) return callLocally(args);

  pipe.after = { pipe: earlier.pipe, path: path.slice(0, -1), callLocally };
  const result = scope.host.call(new Handle(scope, -id), earlier, path.at(-1) ?? null, args, { ...options, pipe });
  // If the earlier call failed too, its error is the one to report: its stub's decorators have seen it.
  return result?.catch(async (error: unknown) => {
    await earlier.promise;
    throw error;
  });
}

function nextStep(earlier: Step, path: string[], args: unknown[]): Step {
  const pipe: Pipe = { id: undefined, scope: undefined, used: false, after: undefined };
  let promise: Promise<unknown>;
  try {
    promise = Promise.resolve(callAfter(earlier, path, args, pipe));
  } catch (error) {
    promise = Promise.reject(error);
  }
  pipe.used = true;
  const step: Step = { pipe, promise, result: undefined, options: earlier.options };
  promise.then((value) => void (step.result = { value }), ignore);
  return step;
}

/**
 * The handler of the one catch-all Proxy in farcall. Reading a property only extends the path; nothing is sent until a
 * call.
 */
class StandIn extends PendingResult implements ProxyHandler<AnyFunction> {
  constructor(
    readonly step: Step,
    readonly path: string[],
    readonly isStart: boolean,
  ) {
    super();
  }

  read(): unknown {
    return followLocally(this.step.result!.value, this.path);
  }

  apply(_target: unknown, _this: unknown, args: unknown[]): unknown {
    return standIn(nextStep(this.step, this.path, args), []);
  }

  get(_target: unknown, key: string | symbol): unknown {
    const { step, path } = this;
    if (key === "then" || key === "catch" || key === "finally") {
      if (this.isStart) return undefined;
      return (...args: unknown[]) => {
        // Even with no path: the extra step puts the program behind the calls that wait here for this result.
        const promise = step.promise.then((value) => followLocally(value, path));
        return (promise[key] as AnyFunction)(...args);
      };
    }
    if (key === BEHIND) return this;
    if (key === Symbol.toPrimitive) return () => "[pending result]";
    if (typeof key === "symbol" || key === "toJSON" || key in Object.prototype) return undefined;
    return standIn(step, [...path, key]);
  }
}

function standIn(step: Step, path: string[], isStart = false): unknown {
  return new Proxy(() => {}, new StandIn(step, path, isStart));
}

/** Chains dependent calls into one round trip: `await pipeline(api).login(token).profile().name`. */
export function pipeline<T extends object>(proxy: T): Pipeline<T> {
  if (!isReference(proxy))
    throw new RMIConfigurationError("pipeline() takes a proxy, or an object that travels by reference");
  const options = (proxy as Proxied)[OPTIONS];
  const start: Step = { pipe: {}, promise: Promise.resolve(proxy), result: { value: proxy }, options };
  return standIn(start, [], true) as Pipeline<T>;
}
