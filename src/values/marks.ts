// The mark that `remote` puts on an object. Reactive state hands out a Proxy of the object, or with MobX a copy of its
// properties, and those must count as marked too.
import { shared } from "../base/copies.js";
import { ignore } from "../base/errors.js";

/** Every marked object, frozen ones included. */
const marked = shared("marked", new WeakSet<object>());

/** The key of a hidden own property. It is a getter, because MobX would make a data property enumerable. */
const MARK = Symbol.for("farcall.marked");

/** Only server runtimes can tell. */
const isProxy = globalThis.process?.getBuiltinModule?.("node:util")?.types.isProxy;

export function mark(object: object): void {
  marked.add(object);
  try {
    // A Proxy would pass the property on to its target, which the Proxy may be there to guard.
    if (!isProxy?.(object)) Object.defineProperty(object, MARK, { get: ignore, configurable: true });
  } catch {
    // It is frozen, or is a Proxy that refuses the property.
  }
}

/** Returns whether the object was marked. */
export function unmark(object: object): boolean {
  if (!marked.delete(object)) return false;
  Reflect.deleteProperty(object, MARK);
  return true;
}

export function isMarked(object: object): boolean {
  return marked.has(object) || (MARK in object && Object.hasOwn(object, MARK));
}
