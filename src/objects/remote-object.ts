import { liveKindOf } from "../base/kinds.js";
import { BY_REFERENCE } from "../values/classes.js";
import { isMarked, mark } from "../values/marks.js";

/** The key of a method that runs when the last peer has released its object. */
export const onUnreferenced: unique symbol = Symbol.for("farcall.onUnreferenced");

/** The type of every object that is sent by reference. */
export interface ByReference {
  readonly [BY_REFERENCE]: true;
}

/** Marks an object to be sent by reference, and returns it. */
export function remote<T extends object>(object: T): NoInfer<T & ByReference> {
  mark(object);
  return object as T & ByReference;
}

/** @internal */
export function isByReference(value: object): boolean {
  return typeof value === "function" || BY_REFERENCE in value || isMarked(value);
}

/**
 * @internal Whether it is sent as a reference or as a stream, promise, signal or blob, and not as a copy. `plain` says
 * that it is a plain object or an array.
 */
export function isReference(value: object, plain: boolean): boolean {
  if (plain) return isMarked(value) || Symbol.asyncIterator in value;
  return isByReference(value) || liveKindOf(value) !== undefined;
}
