import { contractOf, type AnyFunction, type Invoke, type Method } from "../../objects/contracts.js";
import type { AnyClass } from "../../values/classes.js";
import type { ArgumentCheck } from "./validation.js";

/** What a method's decorators have recorded. */
export interface MethodSettings {
  /** Returns the function that replaces the call. `owner` is the class that declares the method. */
  redirect?: (owner: AnyClass, method: string) => unknown;
  rethrow?: new (message: string, options: { cause: unknown }) => unknown;
  defaultOnFailure?: boolean;
  cache?: boolean;
  idempotent?: boolean;
  /** Wraps the call so that it is made again in each new session. */
  keep?: (call: Invoke, name: string) => Invoke;
  forbidden?: boolean;
  checks?: ArgumentCheck[];
}

export interface DecoratedMethod extends Method, MethodSettings {
  /** The stub class that declares the method, and the method's body in that class. */
  owner?: AnyClass;
  body?: AnyFunction;
}

export function methodsOf(stub: AnyClass): Map<string, DecoratedMethod> {
  return contractOf(stub.prototype as object).methods;
}
