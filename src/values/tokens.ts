// A value is sent as a flat list of scalar tokens, in prefix order. The CBOR decoder therefore never builds an object
// from a peer's keys, and never meets a value that it would change. A negative integer is a code, and any other token
// stands for itself. docs/internals/protocol.md has the grammar.

export type Token = number | bigint | string | boolean | null | undefined | Uint8Array;
export type Frame = (Token | Token[])[];

// The low two bits of ~code choose one of these, and the rest is its operand.
export const SLICE = 0;
export const ARRAY = 1;
export const OBJECT = 2;
export const SPECIAL = 3;

// The operands of SPECIAL.
export const NEGATIVE = 0;
export const TEXT = 1;
export const SHAPE = 2;
export const REFERENCE = 3;
export const SHARED = 4;
export const DATE = 5;
export const ENTRIES = 6;
export const SPARSE = 7;
export const BIGINT = 8;
export const MAP = 9;
export const SET = 10;
export const REGEXP = 11;
export const URL_ = 12;
export const BINARY = 13;
export const BOXED = 14;
export const ERROR = 15;
export const FIELDS = 16;
export const CUSTOM = 17;
export const PRE_ENCODED = 18;
export const ABORTED = 19;
// These two are sent only to a peer whose handshake says that it knows them.
export const RESIZABLE = 20;
export const FETCH = 21;
/**
 * An operand from here on is this number plus a number of hundredths. Prices and scores then take three or five bytes
 * instead of nine, and compress better. This too is sent only to a peer that knows it.
 */
export const HUNDREDTHS = 64;
const MAX_OPERAND = 2 ** 29 - 1;

// What counts against maxItems beyond one for each token. An item stands for at most about 70 bytes of heap.
export const CONTAINER_COST = 1;
export const SHAPE_KEY_COST = 3;
export const ENTRY_COST = 1;
export const BYTES_COST = 6;

/** The memory of a Uint8Array and its ArrayBuffer, without the bytes. */
const BYTES_WEIGHT = 256;
/** V8 may store an object with more keys than this as a hash table, where each key takes that much more memory. */
const MAX_COMPACT_KEYS = 16;
const HASHED_KEY_WEIGHT = 56;
/** A string that is a slice of a piece of text is an object of its own, which points into the piece. */
const SLICE_WEIGHT = 12;

/** Objects with more keys are dictionaries, whose key lists are not worth sharing. */
export const MAX_SHAPE_KEYS = 128;

/** Byte strings of at least this size are sent separately, outside the CBOR. */
export const BULK_BYTES = 65_536;

/** The cost of each special form. Keep all plain constants above this one: bundlers do not inline those below it. */
export const SPECIAL_COST: readonly number[] = [
  0, 0, 4, 0, 0, 2, 4, 4, 4, 4, 4, 16, 16, 2, 1, 32, 4, 4, 4, 32, 4096, 128,
];

export function code(kind: number, operand: number): number {
  return ~((operand << 2) | kind);
}

/** The token for a positive fraction: a code, if dividing its hundredths gives exactly the same number. */
export function shortened(fraction: number): number {
  const hundredths = Math.floor(100 * fraction + 0.5);
  const isExact = hundredths / 100 === fraction && HUNDREDTHS + hundredths <= MAX_OPERAND;
  return isExact ? code(SPECIAL, HUNDREDTHS + hundredths) : fraction;
}

/** Parsing a pattern expands each property escape into thousands of ranges, and with the `v` flag into strings. */
export function patternCost(source: string, flags: string): number {
  const [character, escape] = flags.includes("v") ? [100, 100_000] : [4, 2000];
  return character * source.length + escape * (source.split(/\\p/i, 2000).length - 1);
}

/** Escaping can triple the text, and converting an international host name takes quadratic time. */
export function urlCost(href: string): number {
  const { length } = /^(?:https?|wss?|ftp|file):[/\\]*([^/\\?#]*)/.exec(href)?.[1] ?? "";
  return Math.floor(length ** 2 / 32) + (href.length >> 2);
}

/** Whether the text looks like a parser's output. A parser skips blanks and tabs, which could hide a host from `urlCost`. */
export function isParsedUrl(text: string): boolean {
  return /^[a-z][a-z\d+.-]*:/.test(text) && !/[^ -~]/.test(text);
}

/** A resizable buffer has its own memory mappings, and reserves address space for its maximum length. */
export function resizableCost(maxByteLength: number): number {
  return Math.floor(maxByteLength / 4096);
}

/** Holes take no memory, but a loop or a schema visits every one. */
export function sparseCost(length: number): number {
  return Math.floor(length / 4);
}

/** V8 hashes a longer string by its length alone, so such keys all collide. */
export function keyCost(key: unknown): number {
  return typeof key === "string" && key.length > 16_383 ? 10_000 : 0;
}

/** Plain assignment is harmless for such a key: it is short, is not `__proto__`, and cannot be an array index. */
export function fitsShape(key: string): boolean {
  const first = key.charCodeAt(0);
  return !(first >= 48 && first <= 57) && key.length <= 256 && key !== "__proto__";
}

/** What is left of maxItems for the messages of one frame. */
export interface Budget {
  items: number;
  /** See collections.ts. */
  slowBatches?: number;
}

/** Roughly the memory that tokens take. Both ends compute the same number, so it is the unit of stream credit. */
export function weigh(tokens: readonly Token[]): number {
  let weight = 16 * tokens.length;
  for (const token of tokens) {
    if (typeof token === "string" || (typeof token === "object" && token)) weight += token.length;
  }
  return weight;
}

/** The token for a CBOR integer of 64 bits: a number, unless that would round it. A negative one can only be a code. */
export function fromInt64(integer: bigint): number | bigint {
  const number = Number(integer);
  return number < 0 || BigInt(number) === integer ? number : integer;
}

export function isCount(token: unknown): token is number {
  return Number.isSafeInteger(token) && (token as number) >= 0;
}

/** Roughly the memory that tokens and their values take. `extraItems` is what they count beyond one for each token. */
export function weighValues(tokens: readonly Token[], extraItems: number): number {
  let weight = 32 * tokens.length + 64 * extraItems;
  /** What each shape adds to the weight of an object. */
  let shapeWeights: number[] | undefined;
  // A server weighs every call, so this is one pass, and without an iterator.
  for (let index = 0; index < tokens.length; index++) {
    const token = tokens[index];
    if (typeof token === "number") {
      if (token >= 0) continue;
      if ((~token & 3) === OBJECT) weight += shapeWeights?.[~token >> 2] ?? 0;
      else if ((~token & 3) === SLICE) weight += SLICE_WEIGHT;
      else if (token === code(SPECIAL, SHAPE)) {
        const keys = tokens[index + 1];
        if (isCount(keys) && keys <= MAX_SHAPE_KEYS)
          (shapeWeights ??= []).push(keys > MAX_COMPACT_KEYS ? HASHED_KEY_WEIGHT * keys : 0);
      }
    } else if (typeof token === "string") {
      // One character past Latin-1 doubles the memory of its whole string.
      weight += token.length > 32 && /[\u0100-\uffff]/.test(token) ? 2 * token.length : token.length;
    } else if (typeof token === "object" && token) {
      // A pre-encoded value may hold such strings.
      weight += BYTES_WEIGHT + (tokens[index - 1] === code(SPECIAL, PRE_ENCODED) ? 2 : 1) * token.length;
    }
  }
  return weight;
}
