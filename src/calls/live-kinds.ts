import { BLOB, ITERABLE, PROMISE, READABLE, SIGNAL, WRITABLE } from "../link/protocol.js";

/** What each entry of a reference table counts against maxItems, beyond its tokens. */
export const REFERENCE_COST = 3;

export function isStream(kind: number): boolean {
  return kind >= ITERABLE;
}

export function liveCost(kind: number): number {
  return isStream(kind) ? 128 : 32;
}

/** The kind of a value that goes on working after it is sent. */
export function liveKindOf(value: object): number | undefined {
  if (value instanceof Promise) return PROMISE;
  if (value instanceof AbortSignal) return value.aborted ? undefined : SIGNAL;
  if (value instanceof ReadableStream) return READABLE;
  if (value instanceof WritableStream) return WRITABLE;
  if (value instanceof Blob) return BLOB;
  return Symbol.asyncIterator in value ? ITERABLE : undefined;
}
