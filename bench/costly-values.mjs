// The kinds of value that cost their receiver most for their size. Each is made for a count, which the scenario raises
// until a limit stops it.
import { preEncode } from "../dist/node/index.js";

const many = (make) => (count) => Array.from({ length: count }, (_, index) => make(index));
const keyed = (count, key) => Object.fromEntries(Array.from({ length: count }, (_, index) => [key(index), 0]));
const name = (index) => `k${index.toString(36)}`;

/** What any client can send. */
export const values = {
  "fractional numbers": many((index) => index + 0.5),
  "short strings": many(name),
  "one string with a wide character": (count) => `€${"x".repeat(count)}`,
  "one string of lone surrogates": (count) => "\ud800".repeat(count),
  "one byte array": (count) => new Uint8Array(count),
  BigInts: many(BigInt),
  "one BigInt": (count) => 1n << BigInt(4 * count),
  "empty arrays": many(() => []),
  "arrays 250 deep": many(() => Array.from({ length: 250 }).reduce((inner) => [inner], 0)),
  "sparse arrays": many(() => Object.assign([], { 3: 0 })),
  "empty objects": many(() => ({})),
  "objects with an index as key": many(() => ({ 1000: 0 })),
  "objects with a key of their own": many((index) => ({ [name(index)]: 0 })),
  "objects with 128 keys of their own": many((index) => keyed(128, (key) => name(128 * index + key))),
  "objects that share 128 keys": many(() => keyed(128, name)),
  "one object with many keys": (count) => keyed(count, name),
  "one object with long keys": (count) => keyed(count, (index) => `${index}`.padStart(16_384, "k")),
  "empty Maps": many(() => new Map()),
  "empty Sets": many(() => new Set()),
  "one Set of strings": (count) => new Set(many(name)(count)),
  dates: many(() => new Date(0)),
  "boxed strings": many(() => Object("")),
  "empty byte arrays": many(() => new Uint8Array(0)),
  "typed arrays": many(() => new Float64Array(1)),
  errors: many(() => new Error("")),
  DOMExceptions: many(() => new DOMException("")),
  "aborted signals": many(() => AbortSignal.abort(0)),
  URLs: many((index) => new URL(`http://a/${index}`)),
  "one long URL": (count) => new URL(`http://a/${"x".repeat(count)}`),
  patterns: many((index) => new RegExp(name(index))),
  "one long pattern": (count) => new RegExp("(?:a|b)".repeat(count)),
  "pre-encoded values": many(() => preEncode(0)),
  functions: many(() => () => {}),
  promises: many(() => new Promise(() => {})),
  signals: many(() => new AbortController().signal),
};

// No client would build the others, since they would cost it as much. They are given as tokens: see docs/internals/protocol.md.
const code = (kind, operand) => ~((operand << 2) | kind);
const [BIGINT, SET, REGEXP, URL_] = [8, 10, 11, 12].map((operand) => code(3, operand));
const listOf = (make) => (count) => [code(1, count)].concat(many(make)(count).flat());
const setOf = (make) => (count) => [SET, count].concat(many(make)(count).flat());

/** Undoes `hash ^= hash >>> bits`. */
function unshift(hash, bits) {
  let value = hash;
  for (let round = 0; round < 32; round += bits) value = hash ^ (value >>> bits);
  return value;
}

/** Undoes a multiplication by an odd factor, modulo 2³². */
function divide(product, factor) {
  let inverse = factor;
  for (let round = 0; round < 4; round++) inverse = Math.imul(inverse, 2 - Math.imul(factor, inverse));
  return Math.imul(product, inverse);
}

/** The tokens of the integer to which V8's ComputeUnseededHash gives this hash. */
function withHash(hash) {
  const mixed = unshift(divide(unshift(divide(unshift(hash, 16), 2057), 4), 5), 12);
  const integer = divide(mixed + 1, 2 ** 15 - 1);
  return integer < 0 ? [code(3, 0), -integer] : [integer];
}

const ideograph = (index) => String.fromCodePoint(0x4e00 + index);

/** V8 hashes a BigInt by its lowest 64 bits. */
const collidingBigInt = (digits) => (index) => [BIGINT, (index + 1).toString(16) + "0".repeat(digits)];

export const tokens = {
  "one Set of colliding integers": setOf((index) => withHash((index << 16) | (index >>> 16))),
  "Sets of 256 colliding integers": listOf(() => setOf((index) => withHash(index << 16))(256)),
  "one Set of colliding BigInts": setOf(collidingBigInt(16)),
  "Sets of 256 colliding BigInts": listOf(() => setOf(collidingBigInt(16))(256)),
  "one Set of 256 long colliding BigInts": (count) => setOf(collidingBigInt(16 + count))(256),
  "one Set of long strings": setOf((index) => [`${index}`.padStart(16_384, "k")]),
  "patterns with property escapes": listOf((index) => [REGEXP, `[\\p{L}\\P{Lu}]${index}`, "iu"]),
  "patterns with properties of strings": listOf((index) => [REGEXP, `\\p{RGI_Emoji}${index}`, "iv"]),
  "one pattern of wide ranges": (count) => [REGEXP, "[\\0-\u{10ffff}]".repeat(count), "iv"],
  "one pattern with named groups": (count) => [REGEXP, many((index) => `(?<${name(index)}>)`)(count).join(""), ""],
  "one URL that needs escaping": (count) => [URL_, `http://a/${"<".repeat(count)}`],
  "one URL of dot segments": (count) => [URL_, `http://a/${"a/".repeat(count)}${"../".repeat(count)}`],
  "URLs with international hosts": listOf(() => [URL_, `http://${encodeURI(many(ideograph)(50).join(""))}/`]),
};
