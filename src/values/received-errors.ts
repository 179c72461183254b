// Builds the errors that a peer sends. Whatever their fields are, they keep their methods and can be turned into text.
import { globalClass, isObject, prototypesOf } from "../base/kinds.js";
import type { AnyClass } from "./classes.js";

/** Unlike an assignment, this runs no setter, and is safe for `__proto__`. */
export function define(target: object, key: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(target, key, { value, enumerable, writable: true, configurable: true });
}

/** The class's own constructor does not run, because its parameters are unknown. The stack has none of the reader's frames. */
export function createError(type: AnyClass, name: string, message: string): Error {
  const { stackTraceLimit } = Error;
  Reflect.set(Error, "stackTraceLimit", 0);
  try {
    const error =
      type === globalClass("DOMException")
        ? new DOMException(message, name)
        : (Reflect.construct(Error, [message || undefined], type) as Error);
    if (error.name !== name) define(error, "name", name, false);
    define(error, "stack", `${name}: ${message}`, false);
    return error;
  } finally {
    Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  }
}

function inheritsMethod(object: object, key: string): boolean {
  const isMethodOf = (prototype: object): boolean =>
    typeof Object.getOwnPropertyDescriptor(prototype, key)?.value === "function";
  return key in object && prototypesOf(object).some(isMethodOf);
}

export function setErrorField(error: object, key: string, value: unknown, enumerable = true): void {
  if (inheritsMethod(error, key) || (key === "stack" && isObject(value))) return;
  if ((key === "name" || key === "message") && isObject(value) && !Object.hasOwn(error, "toString")) {
    // Some programs put a list of problems in `message`. It is kept, but turning a peer's object into text can throw.
    const text = Error.prototype.toString.call(error);
    define(error, "toString", () => text, false);
  }
  define(error, key, value, enumerable);
}

export function setHiddenErrorField(error: object, key: string, value: unknown): void {
  setErrorField(error, key, value, false);
}
