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

/** @internal `plain` says that the prototype is that of plain objects or of arrays. */
export function isByReference(value: object, plain?: boolean): boolean {
  if (marked.has(value) || (!plain && (typeof value === "function" || BY_REFERENCE in value))) return true;
  const raw = behindWrapper(value);
  return raw !== undefined && marked.has(raw);
}

/** @internal Whether it does not travel as a copy, but by reference or as a live value. */
export function isReference(value: object, plain: boolean): boolean {
  return isByReference(value, plain) || (plain ? Symbol.asyncIterator in value : liveKindOf(value) !== undefined);
}
