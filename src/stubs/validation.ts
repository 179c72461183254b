import { RMIValidationError, type ValidationIssue } from "../errors.js";
import type { ArgumentCheck } from "./contracts.js";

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

/** One bad argument can have a million issues, and they all would be sent back. */
const MAX_ISSUES = 20;

function toIssue({ message, path = [] }: SchemaIssue, argument: number): ValidationIssue {
  const keys = Array.from(path, (step) => (typeof step === "object" ? step.key : step));
  return {
    message: message.slice(0, 200),
    path: [argument, ...keys.map((key) => (typeof key === "number" ? key : String(key).slice(0, 80)))],
  };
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

/** Stays synchronous unless a schema is not, so that calls still start in order. */
export function checkWith(schemas: (StandardSchema | undefined)[]): ArgumentCheck {
  return (args) => {
    const results = schemas.map((schema, index) => schema?.["~standard"].validate(args[index]));
    if (!results.some((result) => result instanceof Promise)) return conclude(args, results as SchemaResult[]);
    return Promise.all(results.map(async (result) => result)).then((settled) => conclude(args, settled));
  };
}
