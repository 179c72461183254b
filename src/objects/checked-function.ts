import type { AnyFunction, Guard } from "./contracts.js";

/** On what `checked` gives. A served call takes it apart, so that a refusal is a failure and not the method's error. */
export const CHECKED = Symbol.for("farcall.checked");

export interface CheckedFunction {
  /** The function that has this, to tell it from a catch-all that answers to any key. */
  readonly wrapper: unknown;
  readonly run: AnyFunction;
  readonly guard: Guard;
}
