import type { AnyFunction, Guard } from "./contracts.js";

/**
 * On each function that `checked` returns. A served call runs the guard and the function separately, so that invalid
 * arguments fail the call as "not-run" and are not taken for an error of the method.
 */
export const CHECKED = Symbol.for("farcall.checked");

export interface CheckedFunction {
  /** The function that has this record. A catch-all Proxy answers to any key, but not with itself here. */
  readonly wrapper: unknown;
  readonly run: AnyFunction;
  readonly guard: Guard;
}
