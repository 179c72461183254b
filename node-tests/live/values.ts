// Awkward values for the tests of live values, and edits of them.
import { deepStrictEqual } from "node:assert";
import { inspect } from "node:util";
import fc from "fast-check";
import { defineValueClass, preEncode } from "farcall";
import { decodeValue } from "../../src/messaging/pre-encode.js";

/** Sent field by field. */
export class Point {
  constructor(
    public x: unknown,
    public y: unknown,
  ) {}
  get length() {
    return 2;
  }
}
defineValueClass(Point, "live.Point");

/** Sent by its codec. */
export class Money {
  constructor(public cents: unknown) {}
}
defineValueClass(Money, "live.Money", { write: ({ cents }) => [cents], read: ([cents]) => new Money(cents) });

/** The value as a plain call would deliver it. */
export const copyOf = (value: unknown): any => decodeValue(preEncode(value).bytes);

/** Unlike a deep comparison, this also tells the order of keys and entries. */
export const describeValue = (value: unknown) =>
  inspect(value, { depth: Infinity, maxArrayLength: null, maxStringLength: null, breakLength: Infinity });

export function expectSame(actual: unknown, expected: unknown) {
  deepStrictEqual(actual, expected);
  if (!Array.isArray(expected) || expected.length < 1000)
    deepStrictEqual(describeValue(actual), describeValue(expected));
}

const key = fc.constantFrom("id", "a", "b", "__proto__", "constructor", "toString", "0", "7", "");
const primitive = fc.oneof(
  fc.nat(3),
  fc.constantFrom(undefined, null, true, false, -0, NaN, 1.5, 2n, "", "text", "text and more", "\ud83d"),
);

function withHoles(elements: unknown[]) {
  const array = [...elements, 1, 2];
  Reflect.deleteProperty(array, elements.length);
  return array;
}

const { tree } = fc.letrec((tie) => {
  const few = <T>(of: fc.Arbitrary<T>) => fc.array(of, { maxLength: 4 });
  const part = tie("tree");
  const id = fc.option(fc.nat(4), { nil: undefined });
  const row = fc.tuple(id, part).map(([id, a]) => (id === undefined ? { a } : { id, a }));
  return {
    tree: fc.oneof(
      { maxDepth: 3, depthSize: "medium" },
      primitive,
      fc.nat(2).map((time) => new Date(time)),
      fc.uint8Array({ maxLength: 2, max: 1 }),
      few(part),
      fc.array(row, { maxLength: 8 }),
      few(fc.tuple(key, part)).map((entries) => Object.fromEntries(entries)),
      few(fc.tuple(part, part)).map((entries) => new Map(entries)),
      few(part).map((members) => new Set(members)),
      few(part).map(withHoles),
      fc.tuple(part, part).map(([x, y]) => new Point(x, y)),
      primitive.map((cents) => new Money(cents)),
    ),
  };
});

export const anyValue: fc.Arbitrary<unknown> = fc.oneof(
  { arbitrary: tree, weight: 9 },
  tree.map((part) => {
    const cycle = { part, rows: [] as unknown[] };
    cycle.rows.push({ id: 1, parent: cycle });
    return cycle;
  }),
);

function containersIn(root: object) {
  const found = new Set<any>([root]);
  for (const value of found) {
    const parts = value instanceof Map || value instanceof Set ? [...value.values()] : Object.values(value);
    for (const part of parts) {
      if (Object(part) === part && !(part instanceof Money) && !ArrayBuffer.isView(part)) found.add(part);
    }
  }
  return [...found];
}

/** A function that changes some container of a value in place. */
export const anyEdit = fc
  .tuple(fc.nat(), fc.nat(5), fc.nat(), key, anyValue)
  .map(([where, how, at, name, fresh]) => (root: object) => {
    const containers = containersIn(root);
    const target = containers[where % containers.length];
    const part = copyOf(fresh);
    const put = (object: object, key: string, value: unknown) =>
      Object.defineProperty(object, key, { value, enumerable: true, writable: true, configurable: true });
    if (target instanceof Date) target.setTime(at);
    else if (target instanceof Map || target instanceof Set) {
      if (how < 2) target.delete([...target.keys()][at % (target.size || 1)]);
      else if (target instanceof Map) target.set(name, part);
      else target.add(part);
    } else if (Array.isArray(target)) {
      const index = at % (target.length || 1);
      if (how === 0) target.reverse();
      else if (how === 1) target.splice(index, 1);
      else if (how === 2) target.unshift(...target.splice(index, 1));
      else if (how === 3) target.push(copyOf(target[index]));
      else target.splice(index, how - 4, part);
    } else if (target instanceof Point) target.x = part;
    else if (how === 0) Reflect.deleteProperty(target, name);
    else put(target, name, how === 1 && typeof target[name] === "string" ? `${target[name]}!` : part);
  });
