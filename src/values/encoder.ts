// Node's CBOR encoder. A frame is only scalars in two levels of arrays, which a flat loop writes in about 60% of the
// time that cbor-x takes.
import { KiB } from "../base/limits.js";
import { capture } from "./byte-pool.js";
import { BULK_BYTES } from "./tokens.js";

// Major types, as the high bits of a first byte (RFC 8949, section 3).
const UNSIGNED = 0x00;
const NEGATIVE = 0x20;
const BYTES = 0x40;
const TEXT = 0x60;
const ARRAY = 0x80;
// Complete first bytes.
const FALSE = 0xf4;
const TRUE = 0xf5;
const NULL = 0xf6;
const UNDEFINED = 0xf7;
const FLOAT64 = 0xfb;
/** Smaller arguments fit in the first byte. This one and the next two announce one, two and four more bytes. */
const FOLLOWS = 24;
const MAX_HEAD_BYTES = 9;
const SCRATCH_BYTES = 64 * KiB;

let scratch = Buffer.alloc(0);
let view = new DataView(scratch.buffer);

function resize(end: number, size: number): void {
  const old = scratch;
  scratch = Buffer.allocUnsafeSlow(size);
  old.copy(scratch, 0, 0, end);
  view = new DataView(scratch.buffer);
}

/** Reserves space for a head and that many bytes. */
function reserve(end: number, bytes: number): void {
  if (end + MAX_HEAD_BYTES + bytes > scratch.length) resize(end, 2 * end + bytes + SCRATCH_BYTES);
}

// Each of these takes the end of the frame so far, and returns the new end.

function writeHead(end: number, major: number, argument: number): number {
  if (argument < FOLLOWS) {
    scratch[end] = major | argument;
    return end + 1;
  }
  const size = argument < 256 ? 1 : argument < 65_536 ? 2 : 4;
  scratch[end] = major | (FOLLOWS + (size >> 1));
  view.setUint32(end + 1, argument << (32 - 8 * size));
  return end + 1 + size;
}

function writeBytes(end: number, bytes: Uint8Array): number {
  reserve(end, bytes.length);
  const start = writeHead(end, BYTES, bytes.length);
  scratch.set(bytes, start);
  return start + bytes.length;
}

function writeText(end: number, text: string): number {
  const { length } = text;
  if (length < FOLLOWS) {
    // For short ASCII, a loop is faster than a call into the UTF-8 codec. Other text is written again below.
    reserve(end, length);
    const bytes = scratch;
    let bits = 0;
    bytes[end] = TEXT | length;
    for (let index = 0; index < length; index++) bits |= bytes[end + 1 + index] = text.charCodeAt(index);
    if (bits < 128) return end + 1 + length;
  }
  const size = Buffer.byteLength(text);
  reserve(end, size);
  const start = writeHead(end, TEXT, size);
  return start + scratch.write(text, start, size);
}

function writeArray(start: number, items: readonly unknown[]): number {
  const { length } = items;
  reserve(start, MAX_HEAD_BYTES * length);
  let end = writeHead(start, ARRAY, length);
  let bytes = scratch;
  for (let index = 0; index < length; index++) {
    const item = items[index];
    if (typeof item === "number") {
      if (item >> 0 === item) {
        const major = (item >> 31) & NEGATIVE;
        const argument = item ^ (item >> 31);
        // Most tokens are codes of one or two bytes.
        if (argument < FOLLOWS) bytes[end++] = major | argument;
        else if (argument < 256) {
          bytes[end++] = major | FOLLOWS;
          bytes[end++] = argument;
        } else end = writeHead(end, major, argument);
      } else if (item >>> 0 === item) end = writeHead(end, UNSIGNED, item);
      else {
        bytes[end] = FLOAT64;
        view.setFloat64(end + 1, item);
        end += 9;
      }
    } else if (typeof item === "boolean") bytes[end++] = item ? TRUE : FALSE;
    else if (item === null || item === undefined) bytes[end++] = item === null ? NULL : UNDEFINED;
    else {
      if (typeof item === "string") end = writeText(end, item);
      else end = Array.isArray(item) ? writeArray(end, item) : writeBytes(end, item as Uint8Array);
      reserve(end, MAX_HEAD_BYTES * (length - index));
      bytes = scratch;
    }
  }
  return end;
}

/**
 * A small result is a view of Node's pool, which also holds other connections' frames, and a large one of the byte pool.
 * Its bytes never change, unless it is given to `recycle`.
 */
export function encode(item: unknown[]): Uint8Array {
  const end = writeArray(0, item);
  const written = new Uint8Array(view.buffer, 0, end);
  if (scratch.length > 16 * SCRATCH_BYTES) resize(0, 0);
  if (end >= BULK_BYTES) return capture(written);
  const bytes = Buffer.allocUnsafe(end);
  bytes.set(written);
  return bytes;
}
