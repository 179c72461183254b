import { expectOfPeer } from "../base/errors.js";
import { limitError } from "../base/limits.js";
import { BYTES_COST } from "./tokens.js";

export const MAX_FRAME_ENTRIES = 1024;

/**
 * Checks, without allocating, that the bytes are exactly one array of scalars and arrays of scalars, with definite
 * lengths and no tags or maps. cbor-x cannot be told to refuse anything, and some of its tags take a gigabyte from a
 * few bytes. Returns the items in the inner arrays. `onInt64` is called for each unsigned integer of 64 bits.
 */
export function scan(bytes: Uint8Array, maxItems: number, onInt64?: () => void): number {
  const end = bytes.length;
  let position = 0;
  let items = 0;
  let depth = 0;
  let entriesLeft = 0;
  let left = 1;

  for (;;) {
    if (left === 0) {
      if (depth < 2 || entriesLeft === 0) break;
      left = entriesLeft;
      depth = 1;
    }
    left--;
    expectOfPeer(position < end, "frame: it is cut off");
    const head = bytes[position++];
    const major = head >> 5;
    let argument = head & 31;

    if (major < 2 || major === 7) {
      expectOfPeer(depth > 0 && argument < 28 && (major < 2 || (argument > 19 && argument !== 24)), "frame");
      if (argument > 23) position += 1 << (argument - 24);
      if (head === 0x1b) onInt64?.();
      continue;
    }
    expectOfPeer(major < 5 && argument < 27 && (depth > 0 || major === 4), "frame");
    if (argument > 23) {
      const stop = position + (1 << (argument - 24));
      expectOfPeer(stop <= end, "frame: it is cut off");
      for (argument = 0; position < stop;) argument = argument * 256 + bytes[position++];
    }
    if (major < 4) {
      position += argument;
      if (major === 2) items += BYTES_COST;
    } else {
      expectOfPeer(depth === 1 || (depth === 0 && argument <= MAX_FRAME_ENTRIES), "frame");
      if (depth++ === 1) items += argument;
      entriesLeft = left;
      left = argument;
    }
    if (items > maxItems) throw limitError("maxItems", items, maxItems);
  }
  expectOfPeer(position === end, "frame: it does not end with its message");
  return items;
}
