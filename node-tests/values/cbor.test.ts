import { deepStrictEqual } from "node:assert";
import { Encoder, addExtension } from "cbor-x/index-no-eval";
import * as cborg from "cborg";
import { expect } from "chai";
import { RMIProtocolError, connect, memoryTransportPair, type Transport } from "farcall";
import fc from "fast-check";
import * as nodeCodec from "../../src/values/codec.js";
import * as pageCodec from "../../src/values/page-codec.js";
import { decodePlain } from "../../src/values/plain-frames.js";
import { scan } from "../../src/values/scan.js";
import { afterTest } from "../support/clean-up.js";
import { overSocket, startServer } from "../support/connections.js";
import { RawPeer, code, special, type } from "../support/raw-peer.js";
import { collect } from "../support/waiting.js";

const hex = (text: string) => Buffer.from(text.replaceAll(" ", ""), "hex");
const repeat = (count: number, make: (index: number) => unknown[]) =>
  Array.from({ length: count }, (_, index) => make(index)).flat();

const anyToken = fc.oneof(
  fc.double().filter((number) => !Object.is(number, -0)),
  fc.integer(),
  fc.nat(300),
  fc.maxSafeNat(),
  fc.string({ unit: "grapheme", maxLength: 80, size: "max" }).filter((text) => text[0] !== "\ufeff"),
  fc.string({ maxLength: 300, size: "max" }),
  fc.uint8Array({ maxLength: 300, size: "max" }),
  fc.constantFrom(true, false, null, undefined),
);
const anyFrame = fc.array(fc.oneof(fc.nat(), fc.array(anyToken, { maxLength: 40 })));

/** Byte strings as plain arrays, because the codecs give views of different classes. */
const comparable = (item: any) =>
  item instanceof Uint8Array ? { bytes: [...item] } : Array.isArray(item) ? item.map(comparable) : item;

describe("frames", () => {
  it("are read alike by cbor-x, the page codec and an independent library, whichever wrote them", () => {
    const cborX = new Encoder({ useRecords: false, tagUint8Array: false });
    const writers = [
      nodeCodec.encode,
      pageCodec.encode,
      (frame) => cborg.encode(frame),
      (frame) => cborX.encode(frame),
    ];
    const readers = [nodeCodec.decodeItem, pageCodec.decodeItem, (bytes) => cborg.decode(bytes)];
    const property = fc.property(anyFrame, (frame) => {
      for (const write of writers) {
        const bytes = write(frame);
        scan(bytes, Infinity);
        for (const read of readers) deepStrictEqual(comparable(read(bytes.subarray())), comparable(frame));
      }
      // Message sizes are checked by the sender, so both codecs must come to the same.
      expect(Buffer.compare(pageCodec.encode(frame), nodeCodec.encode(frame))).to.equal(0);
    });
    fc.assert(property, { seed: 11, numRuns: 500 });
  });

  it("carry any text as the same UTF-16 in both codecs", () => {
    const property = fc.property(fc.uint16Array({ maxLength: 9000, size: "max" }), (units) => {
      const text = String.fromCharCode(...units);
      expect(Buffer.compare(pageCodec.toUtf16(text), nodeCodec.toUtf16(text))).to.equal(0);
      // At an odd offset, as it may be in a frame.
      const bytes = Buffer.concat([Buffer.of(0), nodeCodec.toUtf16(text)]).subarray(1);
      for (const codec of [nodeCodec, pageCodec]) expect(codec.fromUtf16(bytes)).to.equal(text);
    });
    fc.assert(property, { seed: 13, numRuns: 30 });
  });

  it("keep their bytes when an encoder grows and shrinks its buffer", () => {
    const floats = Array.from({ length: 20_000 }, (_, index) => index + 0.5);
    const large = ["é".repeat(600_000), new Uint8Array(70_000).fill(3), 1.5];
    const frames = [[["small"]], [large], [["x".repeat(100_000), ...floats]], [large], [[-1]], [floats, floats]];
    for (const codec of [nodeCodec, pageCodec]) {
      const encoded = frames.map((frame) => codec.encode(frame));
      deepStrictEqual(comparable(encoded.map((bytes) => cborg.decode(bytes))), comparable(frames));
    }
  });

  it("hold integers, text and arrays of each size at which a head changes", () => {
    const edges = [24, 256, 65_536].flatMap((edge) => [edge - 1, edge]);
    const integers = [...edges, 2 ** 31 - 1].flatMap((edge) => [edge, ~edge]);
    const texts = edges.flatMap((edge) => ["x".repeat(edge), `é${"x".repeat(edge - 2)}`]);
    const frame = [[...integers, 2 ** 31, 2 ** 32 - 1], texts, ...edges.map((edge) => new Array(edge).fill(null))];
    for (const codec of [nodeCodec, pageCodec]) {
      expect(Buffer.compare(codec.encode(frame), cborg.encode(frame))).to.equal(0);
    }
  });

  it("pass the scan only if an independent library reads them too", () => {
    let passed = 0;
    const property = fc.property(
      anyFrame,
      fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 }),
      (frame, changes) => {
        const bytes = pageCodec.encode(frame);
        for (const [position, byte] of changes) bytes[position % bytes.length] = byte;
        try {
          scan(bytes, Infinity);
        } catch (error) {
          return void expect(error).to.be.instanceOf(RMIProtocolError);
        }
        passed++;
        const shape = (item: any) =>
          Array.isArray(item) ? item.map(shape) : typeof item === "bigint" ? "number" : typeof item;
        for (const codec of [nodeCodec, pageCodec])
          deepStrictEqual(shape(codec.decodeItem(bytes)), shape(cborg.decode(bytes)));
      },
    );
    fc.assert(property, { seed: 12, numRuns: 2000 });
    expect(passed).to.be.within(200, 1800);
  });

  it("that take the one-pass reader come out, and are charged, as by the scan and cbor-x", () => {
    const plainToken = fc.oneof(
      fc.integer(),
      fc.integer({ min: -300, max: 300 }),
      fc.double().filter((number) => !Number.isInteger(number)),
      fc.string({ maxLength: 48, size: "max" }),
      fc.string({ unit: fc.constantFrom("a", "b"), maxLength: 6 }),
      fc.uint8Array({ maxLength: 30 }),
      fc.constantFrom(true, false, null, undefined),
    );
    const plainFrame = fc.array(fc.oneof(fc.nat(), fc.array(plainToken, { maxLength: 5 })), { maxLength: 5 });
    const changes = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 2 });
    const taken = { whole: 0, changed: 0 };
    const property = fc.property(plainFrame, changes, fc.nat(3), fc.nat(60), (frame, changed, cut, items) => {
      const whole = Buffer.from(nodeCodec.encode(frame));
      for (const [position, byte] of changed) whole[position % whole.length] = byte;
      const bytes = cut === 0 ? whole.subarray(0, -1) : whole;
      const budget = { items };
      const read = decodePlain(bytes, budget);
      const isWhole = changed.length === 0 && cut > 0;
      if (!read) {
        expect(budget.items).to.equal(items);
        if (isWhole) expect(() => scan(bytes, items)).to.throw("maxItems");
        return;
      }
      taken[isWhole ? "whole" : "changed"]++;
      expect(budget.items).to.equal(items - scan(bytes, items));
      deepStrictEqual(comparable(read), comparable(nodeCodec.decodeItem(bytes)));
    });
    fc.assert(property, { seed: 14, numRuns: 10_000 });
    expect(Math.min(taken.whole, taken.changed)).to.be.above(500);
  });

  it("have at most 1,024 entries, however short", () => {
    const read = (entries: number) => nodeCodec.decode(cborg.encode(repeat(entries, () => [1])), { items: 10 });
    expect(read(1024)).to.have.length(1024);
    expect(() => read(1025)).to.throw(RMIProtocolError);
  });

  it("reach a custom transport in a buffer of their own", async () => {
    const [near, far] = memoryTransportPair();
    const sent: Uint8Array[] = [];
    const spy: Transport = {
      open: (events) => near.open(events),
      send: (bytes) => (sent.push(bytes), near.send(bytes)),
      close: () => near.close(),
    };
    const [client] = await Promise.all([connect<any>(spy), connect(far, { root: { echo: (value) => value } })]);
    afterTest(() => client.closeWait());
    await client.root.echo({ text: "x", bytes: new Uint8Array(9) });
    expect(sent.length).to.be.above(1);
    for (const bytes of sent) expect(bytes.buffer.byteLength).to.equal(bytes.length);
  });

  it("are not affected by the program's own cbor-x extensions, nor it by them", async () => {
    class Money {}
    addExtension({ Class: Money, tag: 43_311, encode: (_, encode) => encode(1), decode: () => new Money() });
    const { api, server } = await overSocket({ echo: (value) => value });
    expect(await api.echo([1, "a"])).to.deep.equal([1, "a"]);
    const peer = await RawPeer.connect(server.url);
    peer.socket.send(hex("83 01 00 88 00 01 60 64 6563686f 00 01 d9a92f01 00"));
    expect((await peer.goodbye()).name).to.equal("RMIProtocolError");
  });

  const refused = {
    "a packed-CBOR table": "d833 84 81 6161 80 80 e0",
    "a packed-CBOR reference": "e0",
    "a bignum": "c2 42 ffff",
    "a typed-array tag": "d840 1a 40000000",
    "a record definition": "d9dfff 83 19e000 81 6161 01",
    "a shared value": "d81c 80",
    "a map": "a1 6161 01",
    "an indefinite array": "9f ff",
    "an indefinite string": "7f ff",
    "a nested array": "81 00",
    "a string longer than the frame": "7a ffffffff",
    "a 64-bit length": "5b 0000000000000000",
    "a reserved head": "1c",
    "bytes after the end": "00 00",
  };
  for (const [name, item] of Object.entries(refused)) {
    it(`with ${name} end their own connection only`, async () => {
      const { api, server } = await overSocket({ echo: (value) => value });
      const peer = await RawPeer.connect(server.url);
      // A call to `echo`, with the item last.
      const frame = (last: string) =>
        hex(
          `83 ${(++peer.sequence).toString(16).padStart(2, "0")} 00 88 00 0${peer.sequence} 60 64 6563686f 00 01 05 ${last}`,
        );
      peer.socket.send(frame("00"));
      expect((await peer.reply(1)).value).to.equal(5);
      peer.socket.send(frame(item));
      expect((await peer.goodbye()).name).to.equal("RMIProtocolError");
      expect(await api.echo(1)).to.equal(1);
    });
  }

  it("that claim a billion items are refused from their first bytes", async () => {
    const peer = await RawPeer.connect((await startServer()).url);
    peer.socket.send(hex("83 01 00 9a 40000000"));
    expect(await peer.goodbye()).to.include({ name: "RMILimitError" });
  });
});

describe("costly values from a peer", () => {
  async function sendTokens(tokens: unknown[]) {
    const kept: unknown[] = [];
    const server = await startServer({ root: { keep: (value) => void kept.push(value) } });
    const peer = await RawPeer.connect(server.url);
    peer.send([type.CALL, 1, "", "keep", 0, 1, ...tokens, 0]);
    return { peer, kept };
  }

  const indexed = {
    objects: [special(6), 1, "1000", 0],
    "objects with a name first": [special(6), 2, "a", 0, "1000", 0],
    "sparse arrays": [special(7), 1001, 1, "1000", 0],
    "long empty arrays": [special(7), 1001, 0],
    errors: [special(15), "Error", "", "Error", "", 1, "1000", 0, 0],
  };
  for (const [name, tokens] of Object.entries(indexed)) {
    it(`${name} with a high index take little heap`, async () => {
      const count = 5000;
      await collect();
      const before = process.memoryUsage().heapUsed;
      const { peer, kept } = await sendTokens([code(1, count), ...repeat(count, () => tokens)]);
      await peer.reply(1);
      await collect();
      expect(kept[0]).to.have.length(count);
      expect((process.memoryUsage().heapUsed - before) / count).to.be.below(1500);
    });
  }

  it("an index cannot hide in a key list", async () => {
    const { peer } = await sendTokens([special(2), 1, "1000", 0]);
    expect((await peer.goodbye()).name).to.equal("RMIProtocolError");
  });

  it("a BigInt of a megabyte arrives", async () => {
    const { peer, kept } = await sendTokens([special(8), "f".repeat(2 ** 21)]);
    await peer.reply(1);
    expect(kept[0] === 2n ** (2n ** 23n) - 1n).to.equal(true);
  });

  it("a Set whose keys all collide fails its call, and an ordinary one of that size does not", async () => {
    const count = 40_000;
    const set = (suffix: string) => [
      special(10),
      count,
      ...repeat(count, (index) => [special(8), (index + 1).toString(16) + suffix]),
    ];
    // V8 hashes only the lowest 64 bits of a BigInt.
    const colliding = await sendTokens(set("0".repeat(16)));
    expect((await colliding.peer.reply(1)).value.message).to.include("collide");
    const ordinary = await sendTokens(set(""));
    expect((await ordinary.peer.reply(1)).type).to.equal(type.RETURN);
  });

  const pastTheLimit = {
    "an array of four billion holes": [special(7), 2 ** 32 - 2, 0],
    "a URL that escaping would triple": [special(12), `http://a/${"<".repeat(9_000_000)}`],
    "a pattern of many string properties": [special(11), "\\p{RGI_Emoji}".repeat(200), "iv"],
    "a URL with a vast host": [special(12), `http://xn--${"ba".repeat(500_000)}/`],
    "a URL with a vast host behind slashes": [special(12), `http:\\//xn--${"ba".repeat(500_000)}/`],
    "keys too long to hash": [special(6), 300, ...repeat(300, (index) => [`${"k".repeat(17_000)}${100 + index}`, 0])],
    "nesting through errors": repeat(300, () => [special(15), "Error", "", "Error", "", 1, "cause"]),
    "nesting through names": repeat(20_000, () => [special(12)]),
  };
  for (const [name, tokens] of Object.entries(pastTheLimit)) {
    it(`${name} is past the limits`, async () => {
      const server = await startServer({ root: { keep() {} } });
      const peer = await RawPeer.connect(server.url);
      const frame = cborg.encode([1, 0, [type.CALL, 1, "", "keep", 0, 1, ...tokens, 0]]);
      peer.socket.send(cborg.encode([0, 0, [5, frame.length]]));
      for (let start = 0; start < frame.length; start += 2 ** 20)
        peer.socket.send(frame.subarray(start, start + 2 ** 20));
      expect((await peer.goodbye()).name).to.equal("RMILimitError");
    });
  }
});
