// This is `#codec` in pages and in React Native. Frames are only scalars in arrays, and cbor-x, which cannot be tree-shaken, would
// make the bundle much larger. The tests check that both codecs have the same results.
import { isBytes } from "../base/kinds.js";
import { KiB } from "../base/limits.js";
import { toWellFormed } from "../base/text.js";
import { scan } from "./scan.js";
import { fromInt64, type Budget, type Frame } from "./tokens.js";

// A page's socket copies what it sends anyway, so nothing is pooled.
export { ignore as recycle, ignore as withhold } from "../base/errors.js";
export { copyBytes as capture } from "../base/platform.js";

const SCRATCH_BYTES = 64 * KiB;
/** For less than this, a loop is faster than a call into the platform's UTF-8 codec. */
const SHORT_TEXT = 24;
const SIMPLE_VALUES: unknown[] = [false, true, null, undefined];

// Jest's jsdom has neither.
const encoder = globalThis.TextEncoder && new TextEncoder();
const decoder = globalThis.TextDecoder && new TextDecoder();
let scratch = new Uint8Array();
let scratchView = new DataView(scratch.buffer);
let end = 0;

function resize(size: number): void {
  const kept = scratch.subarray(0, end);
  (scratch = new Uint8Array(size)).set(kept);
  scratchView = new DataView(scratch.buffer);
}

/** Writes a head, and reserves that many bytes after it. */
function writeHead(major: number, argument: number, payload = 0): void {
  if (end + payload + 9 > scratch.length) resize(2 * end + payload + SCRATCH_BYTES);
  const size = argument < 24 ? 0 : argument < 256 ? 1 : argument < 65_536 ? 2 : 4;
  scratch[end++] = (major << 5) | (size ? 24 + (size >> 1) : argument);
  for (let shift = 8 * size - 8; shift >= 0; shift -= 8) scratch[end++] = argument >>> shift;
}

function writeBytes(major: number, bytes: Uint8Array): void {
  writeHead(major, bytes.length, bytes.length);
  scratch.set(bytes, end);
  end += bytes.length;
}

function writeText(text: string): void {
  const start = end;
  if (text.length < SHORT_TEXT) {
    let bits = 0;
    writeHead(3, text.length, text.length);
    for (let index = 0; index < text.length; index++) bits |= scratch[end++] = text.charCodeAt(index);
    if (bits < 128) return;
  }
  end = start;
  writeBytes(3, toUtf8(text));
}

function toUtf8(text: string): Uint8Array {
  if (encoder) return encoder.encode(text);
  return Uint8Array.from(unescape(encodeURIComponent(toWellFormed(text))), (byte) => byte.charCodeAt(0));
}

function fromUtf8(bytes: Uint8Array): string {
  return decoder ? decoder.decode(bytes) : decodeURIComponent(escape(fromCodes(bytes)));
}

function write(item: unknown): void {
  if (typeof item === "number") {
    if (item >>> 0 === item) return writeHead(0, item);
    if (item >> 0 === item) return writeHead(1, ~item);
    writeHead(7, 0);
    scratch[end - 1] = 0xfb;
    scratchView.setFloat64(end, item);
    end += 8;
  } else if (typeof item === "string") writeText(item);
  else if (Array.isArray(item)) {
    writeHead(4, item.length);
    for (const element of item) write(element);
  } else if (isBytes(item)) writeBytes(2, item);
  else writeHead(7, 20 + SIMPLE_VALUES.indexOf(item));
}

export function encode(item: unknown[]): Uint8Array {
  end = 0;
  write(item);
  const bytes = scratch.slice(0, end);
  end = 0;
  if (scratch.length > 4 * SCRATCH_BYTES) resize(0);
  return bytes;
}

function fromHalf(bits: number): number {
  const exponent = (bits >> 10) & 31;
  const fraction = bits & 1023;
  const special = fraction ? NaN : Infinity;
  const size = exponent === 31 ? special : exponent ? (1024 + fraction) * 2 ** (exponent - 25) : fraction * 2 ** -24;
  return bits >> 15 ? -size : size;
}

function readText(bytes: Uint8Array, start: number, stop: number): string {
  let text = "";
  let position = start;
  if (stop - start < SHORT_TEXT) {
    while (position < stop && bytes[position] < 128) text += String.fromCharCode(bytes[position++]);
  }
  return position === stop ? text : fromUtf8(bytes.subarray(start, stop));
}

/** The bytes must have passed `scan`. */
export function decodeItem(bytes: Uint8Array): unknown {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let position = 0;

  function read(): unknown {
    const head = bytes[position++];
    if (head === 0xfb) return view.getFloat64((position += 8) - 8);
    if (head === 0xfa) return view.getFloat32((position += 4) - 4);
    const major = head >> 5;
    let argument = head & 31;
    if (argument > 23) {
      if (head === 0x1b) return fromInt64(view.getBigUint64((position += 8) - 8));
      const stop = position + (1 << (argument - 24));
      for (argument = 0; position < stop;) argument = argument * 256 + bytes[position++];
    }
    if (major < 2) return major ? -1 - argument : argument;
    if (major === 2) return bytes.subarray(position, (position += argument));
    if (major === 3) return readText(bytes, position, (position += argument));
    if (major === 7) return head === 0xf9 ? fromHalf(argument) : SIMPLE_VALUES[argument - 20];
    const array = new Array<unknown>(argument);
    for (let index = 0; index < argument; index++) array[index] = read();
    return array;
  }
  return read();
}

export function decode(bytes: Uint8Array, budget: Budget): Frame {
  budget.items -= scan(bytes, budget.items);
  return decodeItem(bytes) as Frame;
}

export function toUtf16(text: string): Uint8Array {
  const units = new Uint16Array(text.length);
  for (let index = 0; index < text.length; index++) units[index] = text.charCodeAt(index);
  return new Uint8Array(units.buffer);
}

export function fromUtf16(bytes: Uint8Array): string {
  return fromCodes(new Uint16Array(new Uint8Array(bytes).buffer));
}

function fromCodes(units: Uint8Array | Uint16Array): string {
  let text = "";
  for (let start = 0; start < units.length; start += 4096) {
    text += String.fromCharCode.apply(null, units.subarray(start, start + 4096) as unknown as number[]);
  }
  return text;
}
