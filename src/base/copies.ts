// A framework may load farcall several times into one process, and the program then hands proxies, marked objects and
// errors from one copy to another. All that the copies must agree on is kept under the keys made here.
import { isError, prototypesOf } from "./kinds.js";

/**
 * The one value of that name for all copies: the first that was offered. A name that leads to inner records ends in the
 * number of their layout, which a release must raise if it changes them; so must the symbols of a proxy.
 */
export function shared<T>(name: string, value: T): T {
  const key = Symbol.for(`farcall.${name}`);
  // This does nothing if there is one already, or if the global object is frozen.
  Reflect.defineProperty(globalThis, key, { value });
  return (globalThis as Record<symbol, T>)[key] ?? value;
}

/** By prototype. */
const kinships = shared("kinships", new WeakMap<object, { name: string; copy: unknown }>());

function hasInstance(this: { prototype: object }, value: unknown): boolean {
  const own = kinships.get(this.prototype);
  return prototypesOf(value).some((prototype) => {
    const other = kinships.get(prototype);
    // One copy may know two versions of a class by one name. An error's is rather a module that was loaded twice.
    return (
      prototype === this.prototype || (own && own.name === other?.name && (own.copy !== other.copy || isError(value)))
    );
  });
}

/** Makes `instanceof` take the class for the same as those that other copies know by that name. */
export function declareKin(type: abstract new (...args: never[]) => unknown, name: string): void {
  kinships.set(type.prototype as object, { name, copy: hasInstance });
  // Otherwise it has a test of the program's own, or has inherited this one.
  if (type[Symbol.hasInstance] === Object[Symbol.hasInstance]) {
    Reflect.defineProperty(type, Symbol.hasInstance, { value: hasInstance, configurable: true });
  }
}
