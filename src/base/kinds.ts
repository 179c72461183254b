/** The values that go on working after they are sent. */
export type LiveKind = "promise" | "signal" | "iterable" | "readable" | "writable" | "blob";

export function liveKindOf(value: object): LiveKind | undefined {
  if (value instanceof Promise) return "promise";
  if (value instanceof AbortSignal) return value.aborted ? undefined : "signal";
  if (value instanceof ReadableStream) return "readable";
  if (value instanceof WritableStream) return "writable";
  if (value instanceof Blob) return "blob";
  return Symbol.asyncIterator in value ? "iterable" : undefined;
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";
}

export function isObject(value: unknown): value is object {
  return Object(value) === value;
}
