import * as cborg from "cborg";
import { expect } from "chai";
import * as nodeCodec from "../../src/values/codec.js";
import { fillCollection } from "../../src/values/collections.js";
import * as pageCodec from "../../src/values/page-codec.js";
import { afterTest } from "../support/clean-up.js";
import { startServer } from "../support/connections.js";
import { RawPeer, code, special, type } from "../support/raw-peer.js";

async function sendTokens(tokens: unknown[]) {
  const kept: any[] = [];
  const server = await startServer({ root: { keep: (value) => void kept.push(value) } });
  const peer = await RawPeer.connect(server.url);
  peer.send([type.CALL, 1, "", "keep", 0, 1, ...tokens, 0]);
  return { reply: await peer.reply(1), value: kept[0] };
}

describe("a CBOR integer of 64 bits", () => {
  it("is a number if that is exact, and otherwise a BigInt, in both codecs", () => {
    const bytes = cborg.encode([2 ** 40, [2 ** 53 - 1, 2n ** 53n, 2n ** 53n + 1n, 2n ** 64n - 1n, -(2 ** 40), "a"]]);
    for (const codec of [nodeCodec, pageCodec]) {
      expect(codec.decode(bytes.subarray(), { items: 100 })).to.deep.equal([
        2 ** 40,
        [2 ** 53 - 1, 2 ** 53, 2n ** 53n + 1n, 2n ** 64n - 1n, -(2 ** 40), "a"],
      ]);
    }
  });

  it("reaches a method with all its digits, with either sign", async () => {
    const odd = 2n ** 53n + 1n;
    expect((await sendTokens([odd])).value).to.equal(odd);
    expect((await sendTokens([code(1, 2), odd, special(0), odd])).value).to.deep.equal([odd, -odd]);
  });
});

describe("where the clock stands still while code runs", () => {
  beforeEach(() => {
    const now = performance.now();
    performance.now = () => now;
    afterTest(() => Reflect.deleteProperty(performance, "now"));
  });

  const many = (count: number, make: (index: number) => unknown) => Array.from({ length: count }, (_, at) => make(at));
  const fill = (keys: unknown[], budget = { items: 0 }) =>
    fillCollection(
      new Set(),
      keys.flatMap((key) => [key, undefined]),
      budget,
    );

  /** Undoes V8's hash of an integer of 32 or 64 bits, whose steps are `hash ^= hash >> shift` and a multiplication. */
  function unhash(hash: number, bits: number, steps: [shift: bigint, factor: bigint][]) {
    let value = BigInt(hash);
    steps.forEach(([shift, factor], index) => {
      const mixed = value;
      for (let done = 0n; done < bits; done += shift) value = mixed ^ (value >> shift);
      let inverse = factor;
      for (let round = 0; round < 5; round++) inverse = BigInt.asUintN(bits, inverse * (2n - factor * inverse));
      value = BigInt.asUintN(bits, (index === steps.length - 1 ? value + 1n : value) * inverse);
    });
    return value;
  }
  const int32With = (hash: number) =>
    Number(
      BigInt.asIntN(
        32,
        unhash(hash, 32, [
          [16n, 2057n],
          [4n, 5n],
          [12n, 2n ** 15n - 1n],
        ]),
      ),
    );
  const int64With = (hash: number) =>
    unhash(hash, 64, [
      [22n, 65n],
      [11n, 21n],
      [31n, 2n ** 18n - 1n],
    ]);
  const colliding = {
    integers: (index: number) => int32With(index * 2 ** 16),
    fractions: (index: number) => new Float64Array(BigUint64Array.of(int64With(index * 2 ** 16)).buffer)[0],
    "small BigInts": (index: number) => int64With(index * 2 ** 16),
    "large BigInts": (index: number) => BigInt(index) << 64n,
  };

  for (const [name, make] of Object.entries(colliding)) {
    it(`14,000 colliding ${name} are refused`, () => {
      expect(() => fill(many(14_000, make))).to.throw("collide");
    });
  }

  it("they are refused at the start of a larger Set, whose final table would spread them", () => {
    const keys = [...many(14_000, (index) => int32With(index * 2 ** 13)), ...many(200_000, (index) => index)];
    expect(() => fill(keys)).to.throw("collide");
  });

  it("the Sets of one frame are counted together", () => {
    const budget = { items: 0 };
    const keys = many(2000, colliding.integers);
    expect(fill(keys, budget).size).to.equal(2000);
    expect(() => many(20, () => fill(keys, budget))).to.throw("collide");
  });

  it("ordinary keys are accepted", () => {
    const ordinary = [(n) => n, (n) => n * 65_536, (n) => n / 8, (n) => 1.7e12 + 1000 * n, BigInt, (n) => `${n}`];
    for (const make of ordinary) expect(fill(many(50_000, make)).size).to.equal(50_000);
  });

  it("a call with a colliding Map fails", async () => {
    const entries = many(14_000, (index) => [special(8), `${(index + 1).toString(16)}${"0".repeat(16)}`, 0]).flat();
    expect((await sendTokens([special(9), 14_000, ...entries])).reply.value.message).to.include("collide");
  });
});
