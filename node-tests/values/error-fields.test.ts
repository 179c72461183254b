import { expect } from "chai";
import { RMITransferError, defineValueClass } from "farcall";
import fc from "fast-check";
import { inMemory, overSocket, startServer } from "../support/connections.js";
import { RawPeer, code, special, type } from "../support/raw-peer.js";
import { rejection } from "../support/waiting.js";

class Money {}
const errorWith = (fields: object) => Object.assign(new Error("why"), fields);

/** Throws the error twice. Returns what the caller got, and what the thrower's side was told. */
async function thrown(error: unknown, options = {}) {
  const reported: Error[] = [];
  const onError = (fault: any) => void reported.push(fault);
  const { api } = await overSocket({ fail: () => Promise.reject(error) }, { onError, ...options });
  await rejection(api.fail());
  return { arrived: await rejection(api.fail()), reported };
}

describe("the fields of an error", () => {
  const db = { password: "hunter2", query() {} };

  it("are left out whole, whatever the size of the others", async () => {
    for (const input of ["x".repeat(5 * 2 ** 20), new Uint8Array(5 * 2 ** 20), new Array(300_000).fill(0)]) {
      const { arrived } = await thrown(errorWith({ input, db, inner: errorWith({ db }), code: 7 }));
      expect([Object.keys(arrived), Object.keys(arrived.inner)]).to.deep.equal([["input", "inner", "code"], []]);
    }
  });

  it("are left out one by one if they are too large", async () => {
    const error = errorWith({ input: "x".repeat(5000), db, code: 7 });
    expect({ ...(await thrown(error, { limits: { maxMessageBytes: 2048 } })).arrived }).to.deep.equal({ code: 7 });
  });

  it("are sent exactly if no function can be reached from them, in any graph", async () => {
    let error: Error;
    const { api } = await inMemory({ fail: () => Promise.reject(error) });
    const graphs = fc.array(fc.array(fc.nat(8), { maxLength: 3 }), { minLength: 8, maxLength: 8 });
    const property = fc.asyncProperty(graphs, async (edges) => {
      const nodes: any[] = [...edges.map(() => []), () => {}];
      edges.forEach((targets, index) => nodes[index].push(...targets.map((target) => nodes[target])));
      const isData = (start: number) => {
        const reached = new Set([start]);
        for (const index of reached) for (const target of edges[index] ?? []) reached.add(target);
        return !reached.has(8);
      };
      error = errorWith(nodes);
      expect(Object.keys(await rejection(api.fail())).map(Number)).to.deep.equal([...nodes.keys()].filter(isData));
    });
    await fc.assert(property, { seed: 3, numRuns: 200 });
  });

  it("do not each read a value that they share", async () => {
    let reads = 0;
    const shared = {
      get value() {
        return ++reads;
      },
    };
    const fields = Array.from({ length: 200 }, (_, index) => [shared, index % 2 ? db : 0]);
    const { api } = await inMemory({ fail: () => Promise.reject(errorWith(fields)) });
    expect(Object.keys(await rejection(api.fail()))).to.have.length(100);
    expect(reads).to.equal(2);
  });

  it("that are left out are reported to the thrower's side, once, without their values", async () => {
    const { arrived, reported } = await thrown(errorWith({ details: { orderId: 7, limit: new Money() }, db }));
    expect(Object.keys(arrived)).to.deep.equal([]);
    expect(reported).to.have.length(2);
    expect(reported[0]).to.be.instanceOf(RMITransferError);
    expect(reported[0].message).to.include('"details"').and.include(".limit: an instance of Money");
    expect(reported[1].message).to.include(".query").and.not.include("hunter2");
  });

  it("that are functions or streams are left out without a report", async () => {
    const { reported } = await thrown(errorWith({ retry() {}, body: new ReadableStream(), code: 1 }));
    expect(reported).to.deep.equal([]);
  });

  it("are reported only so many times on one connection", async () => {
    const { reported } = await thrown(errorWith(Array.from({ length: 500 }, () => new Money())));
    expect(reported).to.have.length(16);
  });

  it("hold the same under autoRemote", async () => {
    const { arrived } = await thrown(errorWith({ rows: [], money: new Money() }), { autoRemote: true });
    expect({ ...arrived }).to.deep.equal({ rows: [] });
  });

  it("are left out if they are instances of a built-in's subclass, which may hide a secret", async () => {
    const rows = Object.assign(new (class Rows extends Array {})(), { db: { password: "hunter2" } });
    const headers = new (class Redacted extends Map {})([["authorization", "hunter2"]]);
    const { arrived, reported } = await thrown(errorWith({ rows, request: { headers }, code: 1 }));
    expect([{ ...arrived }, reported.length]).to.deep.equal([{ code: 1 }, 2]);
  });
});

describe("an error from a peer", () => {
  async function received(...fields: unknown[][]) {
    let kept: any;
    const server = await startServer({ root: { keep: (value) => void (kept = value) } });
    const peer = await RawPeer.connect(server.url);
    const error = [special(15), "Error", "", "Error", "why", fields.length, ...fields.flat(), 0];
    peer.send([type.CALL, 1, "", "keep", 0, 1, ...error, 0]);
    expect((await peer.reply(1)).type).to.equal(type.RETURN);
    return kept;
  }
  const unprintable = [special(6), 2, "toString", 0, "valueOf", 0];

  it("keeps its methods, whatever its fields are called", async () => {
    const error = await received(["toString", 1], ["valueOf", 2], ["hasOwnProperty", 3], ["code", 4]);
    expect([`${error}`, error.hasOwnProperty("code"), { ...error }]).to.deep.equal(["Error: why", true, { code: 4 }]);
  });

  it("can be printed, whatever its name, message and stack are", async () => {
    for (const key of ["name", "message", "stack"]) {
      for (const value of [unprintable, [code(1, 1), ...unprintable]]) {
        const error = await received([key, ...value]);
        expect([`${error}`, `${error.stack}`]).to.deep.equal(["Error: why", "Error: why"]);
      }
    }
  });

  it("keeps a message that is a list", async () => {
    const { arrived } = await thrown(Object.assign(new Error(), { message: ["one", "two"] }));
    expect([arrived.message, `${arrived}`]).to.deep.equal([["one", "two"], "Error: one,two"]);
  });

  it("keeps the methods of its registered class", async () => {
    class Refused extends Error {
      describe() {
        return "refused";
      }
    }
    defineValueClass(Refused, "errorFields.Refused");
    expect((await thrown(Object.assign(new Refused(), { describe: 1 }))).arrived.describe()).to.equal("refused");
  });

  it("has an own message only if the original had one", async () => {
    for (const error of [new Error(), new Error(""), new TypeError(), new AggregateError([]), new Error("why")]) {
      const { arrived } = await thrown(error);
      const messageOf = (each: Error) => Object.getOwnPropertyDescriptor(each, "message");
      expect(messageOf(arrived)).to.deep.equal(messageOf(error));
    }
  });
});
