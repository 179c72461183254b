// What kind of value something is. Each frame, `node:vm` context and test sandbox has its own built-in classes, and
// polyfills replace the global ones or leave them out, so nothing else tests for such a class with `instanceof`.

/** The kinds of value that stay connected to their source after they are sent. */
export type LiveKind = "promise" | "signal" | "iterable" | "readable" | "writable" | "blob";

type PlatformClass = new (...args: unknown[]) => object;

/** The global class of that name, as it is now, if there is one. */
export function globalClass(name: string): PlatformClass | undefined {
  return (globalThis as unknown as Record<string, PlatformClass | undefined>)[name];
}

/** The name of the built-in class that a value has or extends, in any realm. */
export function tagOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice(8, -1);
}

/** Whether it is of that built-in class. The global one counts even if, like some polyfills, it has no tag. */
export function isA(value: unknown, name: string, tag = tagOf(value)): boolean {
  const type = globalClass(name);
  return tag === name || (typeof type === "function" && value instanceof type);
}

export function isError(value: unknown, tag = tagOf(value)): value is Error {
  return value instanceof Error || tag === "Error" || tag === "DOMException";
}

/** Other thenables do not count, because calling their `then` may start work. */
export function isPromise(value: unknown): value is Promise<unknown> {
  return isThenable(value) && isA(value, "Promise");
}

/** A Uint8Array, or a Buffer. */
export function isBytes(value: unknown): value is Uint8Array {
  return ArrayBuffer.isView(value) && (value as Uint8Array)[Symbol.toStringTag] === "Uint8Array";
}

/** Whether it has no prototype, or some realm's `Object.prototype`. */
export function isPlain(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as object | null;
  return !prototype || (!Object.getPrototypeOf(prototype) && Object.hasOwn(prototype, "hasOwnProperty"));
}

/** Returns its prototypes, nearest first. A primitive has none. */
export function prototypesOf(value: unknown): object[] {
  const prototypes: object[] = [];
  for (let next = value; isObject(next) && (next = Object.getPrototypeOf(next));) prototypes.push(next as object);
  return prototypes;
}

/** The name of the nearest class that it inherits from, of those whose names match. */
export function builtInBase(value: unknown, names: RegExp): string | undefined {
  return prototypesOf(value)
    .map((prototype) => prototype.constructor?.name)
    .find((name) => names.test(name));
}

export function liveKindOf(value: object): LiveKind | undefined {
  if (ArrayBuffer.isView(value)) return undefined;
  const tag = tagOf(value);
  // These are common in rows of data, so they skip the slower checks below.
  if ((tag === "Date" || tag === "Map" || tag === "Set") && !(Symbol.asyncIterator in value)) return undefined;
  if (isA(value, "Promise", tag)) return "promise";
  if (isA(value, "AbortSignal", tag)) return (value as AbortSignal).aborted ? undefined : "signal";
  if (isA(value, "ReadableStream", tag)) return "readable";
  if (isA(value, "WritableStream", tag)) return "writable";
  if (isA(value, "Blob", tag) || tag === "File") return "blob";
  return Symbol.asyncIterator in value ? "iterable" : undefined;
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";
}

export function isObject(value: unknown): value is object {
  return Object(value) === value;
}
