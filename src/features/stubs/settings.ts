import { contractOf, type AnyFunction, type Invoke, type Method } from "../../objects/contracts.js";
import type { AnyClass } from "../../values/classes.js";

/** Checks a call's arguments, and returns those to use. It throws an RMIValidationError to refuse them. */
export type ArgumentCheck = (args: unknown[]) => unknown[] | Promise<unknown[]>;

/** What a method's decorators have recorded. */
export interface MethodSettings {
  /** Given the class that declares the method, finds the function that replaces it. */
  redirect?: (owner: AnyClass, method: string) => unknown;
  rethrow?: new (message: string, options: { cause: unknown }) => unknown;
  defaultOnFailure?: boolean;
  cache?: boolean;
  idempotent?: boolean;
  /** Given the call and its name, gives one that is kept. */
  keep?: (call: Invoke, name: string) => Invoke;
  forbidden?: boolean;
  checks?: ArgumentCheck[];
}

export interface DecoratedMethod extends Method, MethodSettings {
  /** The class that declares it, and its body there. */
  owner?: AnyClass;
  body?: AnyFunction;
}

export function methodsOf(stub: AnyClass): Map<string, DecoratedMethod> {
  return contractOf(stub.prototype as object).methods;
}
