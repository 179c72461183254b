// The values that travel. Both ends build the same ones, so the client knows what must arrive.

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

const CITIES = ["Lisbon", "Oslo", "Nairobi", "Montreal", "Osaka", "Valparaiso", "Perth"];
const TAGS = ["admin", "staff", "beta", "trial", "partner"];
const WORDS = [
  "遠くの",
  "オブジェクト",
  "呼び出し",
  "远程调用",
  "сообщение",
  "соединение",
  "μήνυμα",
  "رسالة",
  "연결",
  "संदेश",
  "🚀",
];

/** Scatters whole numbers over 32 bits, the same way on every run. */
function scatter(seed) {
  const mixed = Math.imul(seed + 1, 0x9e3779b1);
  return Math.imul(mixed ^ (mixed >>> 15), 0x85ebca6b) >>> 0;
}

const pick = (choices, seed) => choices[scatter(seed) % choices.length];

const row = (id) => ({
  id,
  name: `User ${id}`,
  email: `user${id}@example.com`,
  active: id % 3 !== 0,
  score: (scatter(id) % 10_000) / 100,
  tags: [pick(TAGS, id), pick(TAGS, id + 1)],
  address: { city: pick(CITIES, id), zip: String(10_000 + (scatter(id) % 90_000)) },
});

/** A trunk of `levels` nodes, each of which also bears a full binary tree of 15. */
function tree(levels, variant) {
  let id = variant * levels * 16;
  const node = (children) => ({ id: ++id, label: `node ${id}`, children });
  const branch = (height) => node(height > 1 ? [branch(height - 1), branch(height - 1)] : []);
  const trunk = (left) => node(left > 1 ? [branch(4), trunk(left - 1)] : [branch(4)]);
  return trunk(levels);
}

function oddObject(seed) {
  const field = (index) => [`k${scatter(seed * 5 + index).toString(36)}`, index % 2 ? `value ${seed}` : seed + index];
  return Object.fromEntries(times(5, field));
}

function text(length, variant) {
  const words = [];
  for (let total = 0; total < length; total += words.at(-1).length + 1)
    words.push(pick(WORDS, variant * length + total));
  return words.join(" ");
}

// Successive calls get different variants, so that an answer to the wrong call shows, and so that a cache of values
// or of key lists cannot stand in for the work.
const kinds = {
  rows: { variants: 16, make: (size, variant) => times(size, (index) => row(variant * size + index)) },
  bytes: {
    variants: 4,
    make: (size, variant) => new Uint8Array(size).map((_, index) => scatter(index + variant) >>> 24),
  },
  tree: { variants: 16, make: tree },
  keys: { variants: 100, make: (size, variant) => times(size, (index) => oddObject(variant * size + index)) },
  text: { variants: 16, make: text },
  floats: {
    variants: 16,
    make: (size, variant) => times(size, (index) => Math.sin(variant * size + index + 1) * 1000),
  },
  object: { variants: 64, make: (_, id) => ({ id, name: `User ${id}`, active: id % 2 === 0, score: id + 0.25 }) },
};

/** Returns all variants of a workload's payload. */
export function makePayloads({ payload, size }) {
  const { variants, make } = kinds[payload];
  return times(variants, (variant) => make(size, variant));
}

/**
 * Compares a result with what was sent. With a `sample` number it follows one element of each array, chosen by that
 * number, which keeps the check small beside the call. Without one it compares everything.
 */
export function matches(actual, expected, sample) {
  if (typeof expected !== "object") return actual === expected;
  if (typeof actual !== "object" || actual === null) return false;
  if (expected.length !== undefined) {
    if (actual.length !== expected.length) return false;
    if (sample === undefined) return expected.every((element, index) => matches(actual[index], element));
    if (expected.length === 0) return true;
    const next = scatter(sample) >>> 8;
    return matches(actual[next % expected.length], expected[next % expected.length], next);
  }
  for (const key in expected) if (!matches(actual[key], expected[key], sample)) return false;
  return sample !== undefined || Object.keys(actual).length === Object.keys(expected).length;
}
