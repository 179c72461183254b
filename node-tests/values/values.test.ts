import { deepStrictEqual } from "node:assert";
import { runInNewContext } from "node:vm";
import { expect } from "chai";
import { RMILimitError, RMITransferError, RemoteObject, preEncode, remote } from "farcall";
import fc from "fast-check";
import { overSocket, tables } from "../support/connections.js";
import { rejection } from "../support/waiting.js";

const echoRoot = { echo: (value: unknown) => value };

async function echoing(options = {}) {
  const { api } = await overSocket(echoRoot, options, options);
  return (value: unknown) => api.echo(value) as Promise<any>;
}

/** Lists a graph with each object numbered at its first visit, so that equal lists mean equal sharing and key order. */
function outline(root: unknown) {
  const numbers = new Map<unknown, number>();
  const visit = (value: any): unknown => {
    if (Object(value) !== value) return value;
    if (numbers.has(value)) return { again: numbers.get(value) };
    numbers.set(value, numbers.size);
    const kind = Object.getPrototypeOf(value).constructor.name;
    if (value instanceof Map || value instanceof Set)
      return [kind, [...value.entries()].map((pair) => pair.map(visit))];
    if (value instanceof Date) return [kind, value.getTime()];
    if (kind !== "Object" && kind !== "Array") return [kind, value];
    return [kind, Reflect.ownKeys(value).map((key) => [key, visit(value[key])])];
  };
  return visit(root);
}

const anyText = fc.oneof(
  fc.string(),
  fc.string({ unit: "binary", maxLength: 300, size: "max" }),
  fc.string({ unit: fc.constantFrom("\ud800", "\udc00", "\ufeff", "a", "\0"), maxLength: 200 }),
  fc.constantFrom("__proto__", "constructor", "0", "1000", "4294967295", "1x", "length", ""),
);
const anyValue = fc.anything({
  key: anyText,
  values: [anyText, fc.double(), fc.maxSafeInteger(), fc.integer(), fc.boolean(), fc.constantFrom(null, undefined)],
  maxDepth: 4,
  withBigInt: true,
  withBoxedValues: true,
  withDate: true,
  withMap: true,
  withSet: true,
  withNullPrototype: true,
  withSparseArray: true,
  withTypedArray: true,
});

/** Containers wired to each other at random, which gives sharing and cycles. */
const anyGraph = fc
  .tuple(
    fc.array(fc.nat(3), { minLength: 1, maxLength: 8 }),
    fc.array(fc.tuple(fc.nat(), fc.nat(), anyText), { maxLength: 24 }),
  )
  .map(([kinds, edges]) => {
    const nodes: any[] = kinds.map((kind) => [{}, [], new Map(), new Set()][kind]);
    for (const [from, to, key] of edges) {
      const [node, other] = [nodes[from % nodes.length], nodes[to % nodes.length]];
      if (node instanceof Map) node.set(other, node);
      else if (node instanceof Set) node.add(other);
      else if (Array.isArray(node)) node.push(other);
      else Object.defineProperty(node, key, { value: other, enumerable: true, configurable: true });
    }
    return nodes;
  });

/** Many objects that draw on a few keys, so that key lists repeat, nearly repeat and alternate. */
const anyRows = fc.array(fc.dictionary(fc.constantFrom("a", "b", "c", "d"), fc.nat(9)), { maxLength: 80, size: "max" });

describe("values", () => {
  for (const [name, arbitrary] of Object.entries({ values: anyValue, graphs: anyGraph, rows: anyRows })) {
    it(`generated ${name} come back as structuredClone gives them`, async () => {
      const echo = await echoing();
      const property = fc.asyncProperty(arbitrary as fc.Arbitrary<unknown>, async (value) => {
        // Wrapped, because a promise would adopt an object with a `then`.
        const expected = outline(structuredClone([value]));
        deepStrictEqual(outline(await echo([value])), expected);
        deepStrictEqual(outline(await echo(preEncode([value]))), expected);
      });
      await fc.assert(property, { seed: 20_261_220, numRuns: 400 });
    });
  }

  const exact = {
    "-0, NaN and the infinities": [-0, 0, NaN, Infinity, -Infinity, -1, -(2 ** 31), 2 ** 32, -(2 ** 53), 5e-324],
    BigInts: [0n, -1n, 2n ** 64n, -(2n ** 4000n)],
    holes: [[1, , 3], [, ,], [undefined, , undefined], Object.assign([], { 2_000_000: 1 })],
    "named properties of arrays": [Object.assign([1], { extra: 2 }), Object.assign([, 1], { extra: 2 })],
    "lone surrogates": ["\ud800", "\udc00", `${"x".repeat(500)}\udfff`, { "\ud800": "a\ud83d", next: "\ude80b" }],
    "long text that is not Latin": [
      "before",
      "привет, 世界 🚀".repeat(9000),
      "after",
      "語".repeat(300),
      "é".repeat(256),
    ],
    "a leading byte-order mark": ["\ufeff", `\ufeff${"x".repeat(100)}`, `\ufeff${"x".repeat(5000)}`],
    "far, early and invalid dates": [new Date(8.64e15 - 1), new Date(-8.64e15 + 1), new Date(1_700_000_000_123)],
    "ArrayBuffer and DataView": [new Uint8Array([1, 2]).buffer, new DataView(new Uint8Array([3, 4]).buffer)],
    "64-bit and clamped arrays": [new BigInt64Array([-1n]), new BigUint64Array([1n]), new Uint8ClampedArray([9])],
    "URLs and patterns": [new URL("https://bücher.example/a b?c#d"), new URL("data:,x y"), /a\/[\p{L}]/giu],
    "objects that all differ": Array.from({ length: 100 }, (_, index) => ({ [`k${index}`]: index, toString: 1 })),
    "long arrays whose first elements are unlike the rest": [
      [...Array.from({ length: 8 }, () => Array.from({ length: 50 }, () => "wide")), ...new Array(500).fill(-1)],
      [...new Array(8).fill(0), ...Array.from({ length: 500 }, (_, id) => ({ id, tags: ["a", undefined] }))],
    ],
    "more than 65,536 keys": [Object.fromEntries(Array.from({ length: 70_000 }, (_, index) => [`k${index}`, index]))],
    "large bytes of each kind": [new Uint8Array(200_000).fill(7), new Float64Array(20_000).fill(0.5), "between"],
  };
  for (const [name, values] of Object.entries(exact)) {
    it(`keeps ${name}, alone and nested`, async () => {
      const echo = await echoing();
      deepStrictEqual(await echo(values), values);
      for (const value of values) deepStrictEqual(await echo(value), value);
    });
  }

  it("keeps `__proto__` as an own key, and changes no prototype", async () => {
    const back = await (await echoing())(JSON.parse('{"a":1,"__proto__":{"polluted":true}}'));
    expect(Object.keys(back)).to.deep.equal(["a", "__proto__"]);
    expect(Object.getPrototypeOf(back)).to.equal(Object.prototype);
    expect(back.polluted).to.equal(undefined);
  });

  it("keeps an error's class, cause and fields", async () => {
    const error = Object.assign(new RangeError("outer", { cause: new AggregateError([new TypeError("inner")]) }), {
      n: 1,
    });
    const back = await (await echoing())(error);
    expect(back).to.be.instanceOf(RangeError).and.include({ message: "outer", n: 1 });
    expect(back.cause).to.be.instanceOf(AggregateError);
    expect(back.cause.errors[0]).to.be.instanceOf(TypeError).and.include({ message: "inner" });
  });

  it("does not turn a promise into an empty object", async () => {
    const [promise] = await (await echoing())([Promise.resolve(5)]);
    expect(promise).to.be.instanceOf(Promise);
    expect(await promise).to.equal(5);
  });

  it("keeps more than 65,536 shared references apart", async () => {
    const objects = Array.from({ length: 70_000 }, (_, index) => ({ index }));
    const [first, second] = await (await echoing())([objects, objects.toReversed()]);
    expect(first.every((object, index) => object.index === index && object === second.at(-1 - index))).to.equal(true);
  });

  it("gives a Buffer as a Uint8Array that holds nothing else", async () => {
    const echo = await echoing();
    for (const size of [0, 3, 65_535, 65_536, 5_000_000]) {
      const back = await echo(Buffer.alloc(size + 10, 1).subarray(5, size + 5));
      expect([back.constructor, back.length, back.buffer.byteLength]).to.deep.equal([Uint8Array, size, size]);
    }
  });

  it("carries more large byte strings than fit beside one frame", async () => {
    const chunks = Array.from({ length: 70 }, (_, index) => new Uint8Array(65_536).fill(index));
    deepStrictEqual(await (await echoing())(chunks), chunks);
  });

  it("captures arguments when the call is made", async () => {
    const echo = await echoing();
    const value = { list: [1], small: new Uint8Array(4), large: new Uint8Array(100_000) };
    const expected = structuredClone(value);
    const result = echo(value);
    value.list.push(2);
    value.small.fill(1);
    value.large.fill(1);
    deepStrictEqual(await result, expected);
  });

  it("lets a getter make calls while its message is written", async () => {
    const echo = await echoing();
    let inner;
    const outer = echo({
      before: "first",
      get during() {
        inner = echo({ nested: "call" });
        return "second";
      },
      after: "third",
    });
    expect(await outer).to.deep.equal({ before: "first", during: "second", after: "third" });
    expect(await inner).to.deep.equal({ nested: "call" });
  });

  it("stays in step when a getter removes a later field", async () => {
    const value: any = {
      get a() {
        return delete value.b;
      },
      b: 2,
      c: 3,
    };
    expect(await (await echoing())([value, "next"])).to.deep.equal([{ a: true, b: undefined, c: 3 }, "next"]);
  });

  it("takes built-in values from another realm", async () => {
    const source = "({ list: [1], map: new Map([[1, new Date(5)]]), bytes: new Uint16Array([7]), pattern: /x/ })";
    const expected = { list: [1], map: new Map([[1, new Date(5)]]), bytes: new Uint16Array([7]), pattern: /x/ };
    deepStrictEqual(await (await echoing())(runInNewContext(source)), expected);
  });

  it("does not mistake a class for the built-in that it is named after", async () => {
    const impostor = new (class Map {})();
    expect(await rejection((await echoing())(impostor))).to.be.instanceOf(RMITransferError);
  });

  const refused = {
    "arguments[0].rows[1].owner: an instance of Row": { rows: [{}, { owner: new (class Row {})() }] },
    'arguments[0]["a b"]<entry 0>: a symbol': { "a b": new Set([Symbol()]) },
    "arguments[0]: an instance of WeakMap": new WeakMap(),
    "arguments[0]: an instance of Cache": new (class Cache extends WeakSet {})(),
    "arguments[0].bad: reading the value threw": {
      get bad() {
        throw new Error("from the getter");
      },
    },
  };
  for (const [message, value] of Object.entries(refused)) {
    it(`fails one call for ${message}`, async () => {
      const echo = await echoing();
      const error = await rejection(echo(value));
      expect(error).to.be.instanceOf(RMITransferError).and.include({ outcome: "not-run" });
      expect(error.message).to.include(message);
      expect(await echo(1)).to.equal(1);
    });
  }

  it("finds references at any depth and in any container", async () => {
    const { api, client, served } = await overSocket(echoRoot);
    const references = [() => 1, new RemoteObject(), remote({})];
    const back = await api.echo({ deep: [new Map([[references[0], new Set(references.slice(1))]])] });
    const [[key, set]] = back.deep[0];
    expect([key, ...set]).to.have.ordered.members(references);
    expect(tables(client, served)[2]).to.equal(0);
  });

  it("stops at once on a value that unfolds past maxItems", async () => {
    let reads = 0;
    const endless = (depth: number): object => ({
      get left() {
        reads++;
        return depth && endless(depth - 1);
      },
      get right() {
        return depth && endless(depth - 1);
      },
    });
    const error = await rejection((await echoing({ limits: { maxItems: 1000 } }))(endless(100)));
    expect(error).to.be.instanceOf(RMILimitError);
    expect(reads).to.be.below(1000);
  });

  it("never sends what the receiver would count as past its limits", async () => {
    const echo = await echoing({ limits: { maxItems: 256, maxDepth: 4, maxMessageBytes: 1024 } });
    const costly = fc.constantFrom<unknown>(
      /a+/,
      new URL("http://example.com/"),
      new Error("e"),
      preEncode([[1]]),
      () => 1,
    );
    const outcomes = { sent: 0, refused: 0 };
    const property = fc.asyncProperty(fc.array(fc.oneof(anyValue, costly), { maxLength: 12 }), async (value) => {
      const error = await echo(value).then(
        () => undefined,
        (failure) => failure,
      );
      outcomes[error ? "refused" : "sent"]++;
      if (error) expect(error).to.be.instanceOf(RMILimitError);
    });
    await fc.assert(property, { seed: 7, numRuns: 1500 });
    expect(Math.min(outcomes.sent, outcomes.refused)).to.be.above(200);
  });
});
