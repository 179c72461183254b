import { RMIConfigurationError, RMIValidationError, handled, type ValidationIssue } from "../../base/errors.js";

interface SchemaIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

interface SchemaResult {
  readonly value?: unknown;
  readonly issues?: readonly SchemaIssue[] | undefined;
}

/** The part of Standard Schema that is used here. Zod, Valibot and ArkType all have it. */
export interface StandardSchema {
  readonly "~standard": { readonly validate: (value: unknown) => SchemaResult | Promise<SchemaResult> };
}

/** Checks a call's arguments, and returns those to use. It throws an RMIValidationError to refuse them. */
export interface ArgumentCheck {
  (args: unknown[]): unknown[] | Promise<unknown[]>;
  /** Absent in a check that an older copy of farcall has made. */
  readonly schemas?: readonly (StandardSchema | undefined)[];
}

export function expectSchemas(title: string, schemas: (StandardSchema | undefined)[]): typeof schemas {
  if (schemas.some((schema) => schema !== undefined && typeof schema?.["~standard"]?.validate !== "function")) {
    throw new RMIConfigurationError(`${title} takes Standard Schemas, such as those of Zod, Valibot or ArkType`);
  }
  return schemas;
}

/** One bad argument can have a million issues. Only this many are sent back. */
const MAX_ISSUES = 20;

/** A key of a Map can be any object from the peer, so its `toString` must not be called. */
function toKey(key: unknown): string | number {
  if (typeof key === "number") return key;
  return Object(key) === key ? "(object)" : String(key).slice(0, 80);
}

function toIssue({ message, path = [] }: SchemaIssue, argument: number): ValidationIssue {
  const keys = Array.from(path, (step) => toKey(typeof step === "object" && step ? step.key : step));
  return { message: message.slice(0, 200), path: [argument, ...keys] };
}

function conclude(args: unknown[], results: (SchemaResult | undefined)[]): unknown[] {
  const checked = [...args];
  results.forEach((result, argument) => {
    if (result?.issues) {
      const issues = Array.from(result.issues.slice(0, MAX_ISSUES), (issue) => toIssue(issue, argument));
      const [{ path, message } = { path: [argument], message: "" }] = issues;
      const where = path.map((key) => (/^[a-z_]\w*$/i.test(`${key}`) ? `.${key}` : `[${JSON.stringify(key)}]`));
      throw Object.assign(new RMIValidationError(`arguments${where.join("")} is not valid: ${message}`), { issues });
    }
    if (result) checked[argument] = result.value;
  });
  return checked;
}

/** The check is synchronous if all its schemas are, so that calls still start in order. */
export function checkWith(schemas: (StandardSchema | undefined)[]): ArgumentCheck {
  const run: ArgumentCheck = (args) => {
    let waits = false;
    const results = schemas.map((schema, index) => {
      const result = schema?.["~standard"].validate(args[index]);
      // `instanceof` would miss a promise when zone.js has replaced the global Promise, and take it for a success.
      if (!result || !("then" in result)) return result;
      waits = true;
      // A later schema may throw before anything waits for this one.
      return handled(Promise.resolve(result));
    });
    if (!waits) return conclude(args, results as SchemaResult[]);
    return Promise.all(results as Promise<SchemaResult>[]).then((settled) => conclude(args, settled));
  };
  return Object.assign(run, { schemas });
}

export function check(
  [first, ...rest]: ArgumentCheck[],
  args: unknown[],
  run: (args: unknown[]) => unknown,
  refused: (error: Error) => void,
): unknown {
  if (!first) return run(args);
  const proceed = (checked: unknown[]): unknown => check(rest, checked, run, refused);
  const refuse = (error: unknown): never => {
    if (error instanceof RMIValidationError) refused(error);
    throw error;
  };
  let checked: ReturnType<ArgumentCheck>;
  try {
    checked = first(args);
  } catch (error) {
    return refuse(error);
  }
  return Array.isArray(checked) ? proceed(checked) : checked.then(proceed, refuse);
}
