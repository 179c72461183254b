// Large byte strings are copied when their call is made, and large frames when they are encoded. A fresh buffer for each
// costs several times the copy itself, in page faults and collections, so those of acknowledged frames are used again.
import { MiB } from "../base/limits.js";
import { copyBytes, weakly, type Weak } from "../base/platform.js";
import { loans } from "./binary.js";
import { BULK_BYTES } from "./tokens.js";

const MAX_POOLED_BYTES = 64 * MiB;
const MAX_POOLED = 16;

/** The free buffers are held weakly, so that an idle process releases them. */
let pool: Weak<ArrayBufferLike[]> | undefined;

/** The copies that only their message can reach. */
const recyclable = new WeakSet<Uint8Array>();

export function capture(bytes: Uint8Array): Uint8Array {
  const { length } = bytes;
  if (length < BULK_BYTES || length > MAX_POOLED_BYTES / 2) return copyBytes(bytes);
  const size = Math.ceil(length / BULK_BYTES) * BULK_BYTES;
  const free = pool?.deref() ?? [];
  const index = free.findLastIndex((buffer) => buffer.byteLength === size);
  const copy = new Uint8Array(index < 0 ? new ArrayBuffer(size) : free.splice(index, 1)[0], 0, length);
  copy.set(bytes);
  recyclable.add(copy);
  return copy;
}

/** Marks a token that something else keeps too, so that its buffer is neither reused nor moved. */
export function withhold(bytes: Uint8Array): void {
  recyclable.delete(bytes);
  if (loans.has(bytes.buffer)) loans.set(bytes.buffer, undefined);
}

/** Call this only when no transport can still read the bytes, because another connection may use the buffer next. */
export function recycle(bytes: Uint8Array): void {
  if (!recyclable.delete(bytes)) return;
  let free = pool?.deref();
  if (!free) pool = weakly((free = []));
  free.push(bytes.buffer);
  let pooled = free.reduce((sum, buffer) => sum + buffer.byteLength, 0);
  while (free.length > MAX_POOLED || pooled > MAX_POOLED_BYTES) pooled -= free.shift()!.byteLength;
}
