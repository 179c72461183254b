// Hashes of values by their content. With them a follower tells a new server which value it has, and finds the
// unchanged parts of a value that was sent whole.
import { containerKind } from "../addons.js";
import { isObject, tagOf } from "../base/kinds.js";
import { defaultLimits } from "../base/limits.js";
import { preEncode } from "../common.js";
import { assemble, partsOf } from "./parts.js";

/**
 * 64 bits, as four characters. It is not cryptographic, but each follower chooses a random seed, so that the author of a
 * value cannot prepare another with the same hash.
 */
export function hashParts(seed: string, parts: Iterable<unknown>, hashObject: (part: never) => string): string {
  let low = 1;
  let high = 2;
  const mix = (unit: number): void => {
    low = Math.imul(low ^ unit, 0x9e3779b1);
    high = Math.imul(high + ((low << 15) | (low >>> 17)), 0x85ebca6b);
    low ^= high >>> 13;
  };
  const add = (type: number, text: string): void => {
    mix(type);
    mix(text.length);
    for (let index = 0; index < text.length; index++) mix(text.charCodeAt(index));
  };
  add(0, seed);
  for (const part of parts) {
    // The third letter of the name tells the types apart.
    add(
      (typeof part).charCodeAt(2),
      isObject(part) ? hashObject(part as never) : Object.is(part, -0) ? "-0" : `${part as string}`,
    );
  }
  add(0, "");
  return String.fromCharCode(low, low >>> 16, high, high >>> 16);
}

/** The hash of each object in a value. One that has a cycle is hashed only as a whole. */
function hashAll(root: object, seed: string): Map<object, string> {
  const hashes = new Map<object, string>();
  const hashEncoded = (value: object): string => hashParts(seed, preEncode(value).bytes, String);
  const hash = (value: object, depth: number): string => {
    let result = hashes.get(value);
    if (result) return result;
    if (depth > defaultLimits.maxDepth) throw new RangeError();
    const kind = containerKind(value);
    const tag = tagOf(value);
    if (kind) {
      // An empty instance stands for the class, since only its encoding has the name that both ends share.
      const label = isObject(kind) && kind !== Object.prototype ? hashEncoded(assemble([], kind)) : tag;
      result = hashParts(seed + label, partsOf(value, kind), (part) => hash(part, depth + 1));
    } else result = value.constructor === Date ? hashParts(seed + tag, [+value], String) : hashEncoded(value);
    hashes.set(value, result);
    return result;
  };
  try {
    hash(root, 0);
    return hashes;
  } catch {
    return new Map([[root, hashEncoded(root)]]);
  }
}

export function fingerprint(value: unknown, seed: string): string {
  const root = [value];
  return hashAll(root, seed).get(root)!;
}

/** Returns a value equal to `next`, which uses the objects of `previous` wherever they are equal to its own. */
export function reuseParts<T extends object>(previous: T, next: T, seed: string): T {
  const previousHashes = hashAll(previous, seed);
  const nextHashes = hashAll(next, seed);
  const byHash = new Map<string | undefined, object>();
  previousHashes.forEach((hash, object) => byHash.set(hash, object));
  const results = new Map<unknown, unknown>();

  // Of several equal objects, the one that was in the same place is the best.
  const reuse = (value: unknown, inPlace: unknown): unknown => {
    const hash = nextHashes.get(value as object);
    if (!hash) return value;
    const known = previousHashes.get(inPlace as object) === hash ? inPlace : (byHash.get(hash) ?? results.get(value));
    if (known) return known;
    const kind = containerKind(value as object);
    if (!kind) return value;
    const oldParts = isObject(inPlace) && containerKind(inPlace) === kind ? partsOf(inPlace, kind) : [];
    const parts = partsOf(value as object, kind).map((part, index) => reuse(part, oldParts[index]));
    const rebuilt = assemble(parts, kind);
    // Equal members of a Set, or keys of a Map, must stay distinct.
    const result = partsOf(rebuilt, kind).length === parts.length ? rebuilt : value;
    results.set(value, result);
    return result;
  };
  return reuse(next, previous) as T;
}
