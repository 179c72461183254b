import { behindWrapper, liveKindOf } from "../base/kinds.js";
import { BY_REFERENCE, marked } from "../values/classes.js";

/** The key of a method that runs when the last peer lets go of its object. */
export const onUnreferenced: unique symbol = Symbol.for("farcall.onUnreferenced");

/** The type of whatever travels by reference. */
export interface ByReference {
  readonly [BY_REFERENCE]: true;
}

/** Marks an object to travel by reference, and returns it. */
export function remote<T extends object>(object: T): NoInfer<T & ByReference> {
  marked.add(object);
  return object as T & ByReference;
}

function wrapsMarked(value: object): boolean {
  const raw = behindWrapper(value);
  return raw !== undefined && marked.has(raw);
}

/** @internal */
export function isByReference(value: object): boolean {
  return marked.has(value) || typeof value === "function" || BY_REFERENCE in value || wrapsMarked(value);
}

/**
 * @internal Whether it does not travel as a copy, but by reference or as a live value. `plain` says that its prototype is
 * that of plain objects or of arrays.
 */
export function isReference(value: object, plain: boolean): boolean {
  if (plain) return marked.has(value) || wrapsMarked(value) || Symbol.asyncIterator in value;
  return isByReference(value) || liveKindOf(value) !== undefined;
}
