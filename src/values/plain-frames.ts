// Most frames are a few small calls or replies. This checks and decodes those in one pass. It reads a strict subset of
// what passes the scan, and leaves all else, every fault included, to the scan and cbor-x.
import { MAX_FRAME_ENTRIES } from "./scan.js";
import { BYTES_COST, type Budget, type Frame, type Token } from "./tokens.js";

/** Limits what is allocated before the budget is known to allow it, and the work that is lost by giving up. */
const MAX_BYTES = 4096;
/** Longer text is left to the platform's decoder. */
const MAX_TEXT = 48;
// Major types, and whole first bytes (RFC 8949, section 3).
const NEGATIVE = 1;
const BYTES = 2;
const TEXT = 3;
const ARRAY = 4;
const FALSE = 0xf4;
const FLOAT64 = 0xfb;
const SIMPLE_VALUES = [false, true, null, undefined];
const float = new DataView(new ArrayBuffer(8));
/** Recent strings, by a hash of three of their bytes. This saves building and hashing a method's name for each call. */
const recentText = new Array<string>(256).fill("");

/** Returns undefined unless the text is short and ASCII. */
function readText(bytes: Uint8Array, start: number, length: number): string | undefined {
  if (length === 0) return "";
  if (length > MAX_TEXT) return undefined;
  const slot = (31 * bytes[start] + 7 * bytes[start + length - 1] + bytes[start + (length >> 1)] + length) & 255;
  const recent = recentText[slot];
  let same = recent.length === length;
  for (let index = 0; same && index < length; index++) same = recent.charCodeAt(index) === bytes[start + index];
  if (same) return recent;
  const codes = new Array<number>(length);
  for (let index = 0; index < length; index++) if ((codes[index] = bytes[start + index]) > 127) return undefined;
  return (recentText[slot] = String.fromCharCode(...codes));
}

function readFloat(bytes: Uint8Array, start: number): number {
  for (let index = 0; index < 8; index++) float.setUint8(index, bytes[start + index]);
  return float.getFloat64(0);
}

/** Decodes a small, valid frame whose only text is short ASCII. For any other, it returns undefined and charges nothing. */
export function decodePlain(bytes: Uint8Array, budget: Budget): Frame | undefined {
  const end = bytes.length;
  if (end > MAX_BYTES) return undefined;
  // The frame is read as the one element of an array around it.
  const root = new Array<Frame>(1);
  /** The array that is being filled, and how much of it is. */
  let array: unknown[] = root;
  let filled = 0;
  /** While that array is a message, this is how many entries of the frame are filled. */
  let entries = 0;
  let items = 0;
  let position = 0;

  for (;;) {
    if (filled === array.length) {
      if (entries === 0) break;
      array = root[0];
      filled = entries;
      entries = 0;
      continue;
    }
    if (position >= end) return undefined;
    const head = bytes[position++];
    if (head < 24) {
      array[filled++] = head;
      continue;
    }
    if (head >= FALSE) {
      if (head === FLOAT64) array[filled++] = readFloat(bytes, (position += 8) - 8);
      else if (head < FALSE + SIMPLE_VALUES.length) array[filled++] = SIMPLE_VALUES[head - FALSE];
      else return undefined;
      continue;
    }

    let argument = head & 31;
    if (argument > 23) {
      if (argument > 26) return undefined;
      const size = argument;
      argument = bytes[position++];
      if (size > 24) argument = (argument << 8) | bytes[position++];
      if (size > 25) argument = (argument << 16) | (bytes[position++] << 8) | bytes[position++];
      if (argument < 0 || position > end) return undefined;
    }
    const major = head >> 5;
    if (major <= NEGATIVE) {
      array[filled++] = major === NEGATIVE ? ~argument : argument;
      continue;
    }

    // Each element or character takes at least a byte.
    if (position + argument > end) return undefined;
    if (major === TEXT) {
      const text = readText(bytes, position, argument);
      if (text === undefined) return undefined;
      array[filled++] = text;
      position += argument;
    } else if (major === BYTES) {
      array[filled++] = bytes.subarray(position, (position += argument));
      items += BYTES_COST;
    } else if (major === ARRAY && entries === 0) {
      if (array !== root) {
        entries = filled + 1;
        items += argument;
      }
      array = array[filled] = new Array<Token>(argument);
      filled = 0;
    } else return undefined;
  }

  const frame = root[0];
  if (!Array.isArray(frame) || frame.length > MAX_FRAME_ENTRIES) return undefined;
  if (position !== end || items > budget.items) return undefined;
  budget.items -= items;
  return frame;
}
