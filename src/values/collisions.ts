// Counts the work that keys cause in a Map or Set of V8, for runtimes whose clock stands still while code runs. V8 hashes
// numbers and BigInts with Thomas Wang's integer hashes, and without a secret. Other keys cannot be made to collide.

const float = /* @__PURE__ */ new DataView(/* @__PURE__ */ new ArrayBuffer(8));

function hashOfInt32(key: number): number {
  let hash = Math.imul(key, 32_767) - 1;
  hash = Math.imul(hash ^ (hash >>> 12), 5);
  hash = Math.imul(hash ^ (hash >>> 4), 2057);
  return hash ^ (hash >>> 16);
}

/** Only the lowest 64 bits of the key count. */
function hashOfInt64(key: bigint): number {
  let hash = BigInt.asUintN(64, key * 262_143n - 1n);
  hash = BigInt.asUintN(64, (hash ^ (hash >> 31n)) * 21n);
  hash = BigInt.asUintN(64, (hash ^ (hash >> 11n)) * 65n);
  return Number(BigInt.asUintN(32, hash ^ (hash >> 22n)));
}

function hashOf(key: unknown): number | undefined {
  if (typeof key === "bigint") return hashOfInt64(key < 0 ? -key : key);
  if (typeof key !== "number") return undefined;
  float.setFloat64(0, key);
  return (key | 0) === key ? hashOfInt32(key) : hashOfInt64(float.getBigUint64(0));
}

/** How many comparisons of keys it takes to add these entries, which are keys and values in turn. */
export function countComparisons(entries: unknown[]): number {
  const hashes = Array.from({ length: entries.length / 2 }, (_, index) => hashOf(entries[2 * index]));
  let comparisons = 0;
  // The table doubles when it has two keys for each bucket. Keys that collide in one table may not in the next.
  for (let size = 1; size < hashes.length; size *= 2) {
    const buckets = new Uint32Array(size);
    hashes.slice(0, 2 * size).forEach((hash, index) => {
      const earlier = hash === undefined ? 0 : buckets[hash & (size - 1)]++;
      if (index >= size) comparisons += earlier;
    });
  }
  return comparisons;
}
