import { RMIConfigurationError, ignore } from "../../base/errors.js";
import { CHECKED, type CheckedFunction } from "../../objects/checked-function.js";
import type { AnyFunction } from "../../objects/contracts.js";
import { check, checkWith, expectSchemas, type StandardSchema } from "./validation.js";

type Schemas = readonly (StandardSchema | undefined)[];

type TypeOf<Schema, Side extends "input" | "output"> = Schema extends { "~standard": { types?: infer Types } }
  ? NonNullable<Types> extends Record<Side, infer Type>
    ? Type
    : unknown
  : unknown;

type Each<List extends Schemas, Side extends "input" | "output"> = {
  -readonly [Index in keyof List]: TypeOf<List[Index], Side>;
};

/** The last arguments may be left out if their schemas take `undefined`. */
type Omissible<Args extends unknown[], Tail extends unknown[] = []> = Args extends [...infer Head, infer Last]
  ? undefined extends Last
    ? Omissible<Head, [Last?, ...Tail]>
    : [...Args, ...Tail]
  : [...Args, ...Tail];

/** No type tells whether a schema is asynchronous. */
type Eventually<Result> = [Result] extends [Promise<unknown>] ? Result : Result | Promise<Awaited<Result>>;

/** Checks each argument with its schema, in remote and local calls alike. `fn` gets the schemas' output and no more. */
export function checked<const List extends Schemas, Result, This = unknown>(
  schemas: List,
  fn: (this: This, ...args: Each<List, "output">) => Result,
): (this: This, ...args: Omissible<Each<List, "input">>) => Eventually<Result> {
  if (!Array.isArray(schemas) || typeof fn !== "function") {
    throw new RMIConfigurationError("checked() takes an array of schemas, then a function");
  }
  const checks = [checkWith(expectSchemas("checked()", [...(schemas as Schemas)]))];
  const { length } = schemas;
  const run = fn as AnyFunction;
  // A further argument would reach a parameter that has a default, which the types cannot rule out.
  const guard: CheckedFunction["guard"] = (args, ...rest) => check(checks, args.slice(0, length), ...rest);
  const isAsync = Object.prototype.toString.call(fn) === "[object AsyncFunction]";

  function wrapper(this: unknown, ...args: unknown[]): unknown {
    const call = (): unknown => guard(args, (output) => run.apply(this, output), ignore);
    return isAsync ? new Promise((resolve) => resolve(call())) : call();
  }
  return Object.defineProperties(wrapper, {
    name: { value: fn.name },
    [CHECKED]: { value: { wrapper, run, guard } satisfies CheckedFunction },
  }) as never;
}
