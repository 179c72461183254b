// Decides which of the platform's own objects are sent by value.
import { globalClass, prototypesOf } from "../base/kinds.js";
import { isBinaryType } from "./binary.js";
import { valueClasses } from "./classes.js";

const BUILT_INS = /^(Object|Array|Map|Set|Date|RegExp|URL|AbortSignal|Number|String|Boolean|BigInt)$/;

/** Whether it is a direct instance of the built-in that its tag names, from any realm. `autoRemote` never shares those. */
export function isBuiltIn(value: object, prototype: object, tag: string): boolean {
  // Fake timers make dates of a subclass, and give each the real class as its own `constructor`.
  const name = (tag === "Date" ? value : prototype).constructor?.name;
  const isOfClass =
    name === tag || (name === "Buffer" && tag === "Uint8Array") || prototype === globalClass(tag)?.prototype;
  return isOfClass && (BUILT_INS.test(tag) || isBinaryType(tag));
}

/**
 * The built-in as which an instance of another class is copied, if any. That covers subclasses, and classes that state a
 * built-in's tag, as MobX's collections do. It also covers dictionaries that inherit nothing, such as Fastify's queries.
 */
export function builtInBehind(value: object, tag: string): string | undefined {
  const prototypes = prototypesOf(value);
  // The `write` of a value class may hide some of the contents.
  if (prototypes.some((prototype) => valueClasses.has(prototype))) return undefined;
  if (Array.isArray(value)) return "Array";
  if (/^(Map|Set|Date|RegExp|URL)$/.test(tag) || isBinaryType(tag)) return tag;
  return prototypes.some((prototype) => Reflect.ownKeys(prototype).length) ? undefined : "Object";
}

/** Subclasses count too, such as a framework's. Only the parts of the standard class are sent. */
export function isFetchType(tag: string): boolean {
  return /^(Headers|URLSearchParams|Request|Response)$/.test(tag);
}

/** Whether it has neither holes nor named properties. */
export function isDense(array: unknown[]): boolean {
  const { length } = array;
  // Listing the keys is the cheapest way to count them, until that means making a string of each index.
  if ((length < 16 ? Object.keys(array) : Object.values(array)).length !== length) return false;
  // A hole and a named property could cancel out.
  for (let index = 0; index < length; index++) if (array[index] === undefined && !(index in array)) return false;
  return true;
}
