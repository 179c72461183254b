import { RMIConfigurationError, ignore } from "../../base/errors.js";
import { warnOfUnknownOptions, type OptionNames } from "../../base/unknown-options.js";
import { CHECKED, type CheckedFunction } from "../../objects/checked-function.js";
import type { AnyFunction } from "../../objects/contracts.js";
import { check, checkWith, expectSchemas, type StandardSchema } from "./validation.js";

export interface CheckedOptions {
  /** What the method does, for the server's OpenAPI description. */
  description?: string | undefined;
  /** The schema of the result, for the server's OpenAPI description. Results are not checked against it. */
  returns?: StandardSchema | undefined;
}

export interface DescribedFunction extends CheckedFunction {
  /** Absent in a function that an older copy of farcall has made. */
  readonly signature?: CheckedOptions & { readonly parameters: Schemas };
}

type Schemas = readonly (StandardSchema | undefined)[];

type TypeOf<Schema, Side extends "input" | "output"> = Schema extends { "~standard": { types?: infer Types } }
  ? NonNullable<Types> extends Record<Side, infer Type>
    ? Type
    : unknown
  : unknown;

type Each<List extends Schemas, Side extends "input" | "output"> = {
  -readonly [Index in keyof List]: TypeOf<List[Index], Side>;
};

/** The schemas' input types. They get the names of the function's parameters, if it has one for each schema. */
type Inputs<List extends Schemas, Named extends unknown[]> = Required<Named>["length"] extends List["length"]
  ? { [Index in keyof Named]-?: TypeOf<List[Index & keyof List], "input"> }
  : Each<List, "input">;

/** The last arguments may be left out if their schemas accept `undefined`. Slicing the tuple keeps its names. */
type Omissible<Args extends unknown[], Head extends unknown[] = Args> = Head extends [...infer Rest, infer Last]
  ? undefined extends Last
    ? Omissible<Args, Rest>
    : Args extends [...Head, ...infer Tail]
      ? [...Head, ...Partial<Tail>]
      : never
  : Partial<Args>;

type CallerArguments<List extends Schemas, Named extends unknown[]> =
  Inputs<List, Named> extends infer Args extends unknown[] ? Omissible<Args> : never;

type Implementation<List extends Schemas, Result, This> = (this: This, ...args: Each<List, "output">) => Result;

/** The result may be a promise, because a schema's type does not say whether it is asynchronous. */
type Eventually<Result> = [Result] extends [Promise<unknown>] ? Result : Result | Promise<Awaited<Result>>;

/** Checks each argument with its schema, in remote and in local calls. `fn` is called with the schemas' output only. */
export function checked<
  const List extends Schemas,
  Result,
  This = unknown,
  Fn extends Implementation<List, unknown, This> = Implementation<List, unknown, This>,
>(
  schemas: List,
  fn: Fn & Implementation<List, Result, This>,
  options: CheckedOptions = {},
): (this: This, ...args: CallerArguments<List, Parameters<Fn>>) => Eventually<Result> {
  const { description, returns } = options;
  warnOfUnknownOptions(options, { description: 0, returns: 0 } satisfies OptionNames<CheckedOptions>);
  if (!Array.isArray(schemas) || typeof fn !== "function") {
    throw new RMIConfigurationError("checked() takes an array of schemas, then a function");
  }
  if (description !== undefined && typeof description !== "string") {
    throw new RMIConfigurationError("The description of checked() must be a string");
  }
  expectSchemas("checked()", [returns]);
  const parameters = expectSchemas("checked()", [...(schemas as Schemas)]);
  const checks = [checkWith(parameters)];
  const { length } = schemas;
  const run = fn as AnyFunction;
  // Extra arguments are dropped. Otherwise one could reach a parameter with a default, which has no schema.
  const guard: CheckedFunction["guard"] = (args, ...rest) => check(checks, args.slice(0, length), ...rest);
  const isAsync = Object.prototype.toString.call(fn) === "[object AsyncFunction]";

  function wrapper(this: unknown, ...args: unknown[]): unknown {
    const call = (): unknown => guard(args, (output) => run.apply(this, output), ignore);
    return isAsync ? new Promise((resolve) => resolve(call())) : call();
  }
  return Object.defineProperties(wrapper, {
    name: { value: fn.name },
    [CHECKED]: {
      value: { wrapper, run, guard, signature: { parameters, description, returns } } satisfies DescribedFunction,
    },
  }) as never;
}
