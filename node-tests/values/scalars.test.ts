import { deepStrictEqual } from "node:assert";
import { expect } from "chai";
import { RMILimitError } from "farcall";
import fc from "fast-check";
import { overSocket, startServer } from "../support/connections.js";
import { RawPeer, special, type } from "../support/raw-peer.js";
import { rejection } from "../support/waiting.js";

const root = { echo: (value: unknown) => value, all: (...values: unknown[]) => values };

describe("fractions", () => {
  const LAST = (2 ** 29 - 65) / 100;

  it("arrive exactly, whether or not they are hundredths", async () => {
    const { api } = await overSocket(root);
    const hundredths = fc.integer({ min: -(2 ** 30), max: 2 ** 30 }).map((count) => count / 100);
    const near = fc.integer({ min: 1, max: 10 ** 6 }).map((count) => (count / 100) * (1 + Number.EPSILON));
    const edges = [0.01, 0.1 + 0.2, 0.005, 1.005, 5e-324, LAST, LAST + 0.01, -LAST, NaN, Infinity, -Infinity, -0];
    const numbers = [...edges, ...fc.sample(fc.oneof(hundredths, near, fc.double()), { seed: 21, numRuns: 20_000 })];
    deepStrictEqual(await api.echo(numbers), numbers);
  });

  for (const [greeting, expected] of [
    [{ decimals: true }, [special(64 + 2552), special(0), 0.5, 0.125, special(2 ** 29 - 1), LAST + 1, 3]],
    [{}, [25.52, special(0), 0.5, 0.125, LAST, LAST + 1, 3]],
  ] as const) {
    it(`travel as hundredths only to a peer that takes them: ${JSON.stringify(greeting)}`, async () => {
      const server = await startServer({ root: { get: () => [25.52, -0.5, 0.125, LAST, LAST + 1, 3] } });
      const peer = await RawPeer.connect(server.url, greeting);
      expect(peer.welcome.decimals).to.equal(true);
      await peer.call("", "get");
      expect(peer.messages.at(-1)!.slice(3, -1)).to.deep.equal(expected);
    });
  }

  it("leave the forms below theirs unknown", async () => {
    const peer = await RawPeer.connect((await startServer({ root })).url);
    peer.send([type.CALL, 1, "", "echo", 0, 1, special(63), 0]);
    expect((await peer.goodbye()).name).to.equal("RMIProtocolError");
  });
});

describe("scalars alone in a call or a reply", () => {
  it("arrive exactly, on both sides of what is its own token", async () => {
    const { api } = await overSocket(root);
    const numbers = [0, -0, -1, 2 ** 31, 2 ** 32 - 1, 2 ** 32, 0.5, NaN];
    const texts = ["", "é", "\ufeffx", "x\ufeff", "\ud800", "😀", "連".repeat(64), "連".repeat(65)];
    for (const value of [...numbers, ...texts, true, false, null, undefined]) {
      deepStrictEqual([await api.echo(value), await api.all(value, 1)], [value, [value, 1]]);
    }
    for (const count of [0, 16, 17]) {
      const args = Array.from({ length: count }, (_, n) => n);
      expect(await api.all(...args)).to.deep.equal(args);
    }
  });

  it("are held to the lowest limits", async () => {
    const { api } = await overSocket(root, { limits: { maxMessageBytes: 1024 } });
    const error = await rejection(api.all(...new Array(16).fill("連".repeat(64))));
    expect(error).to.be.instanceOf(RMILimitError).and.include({ outcome: "not-run" });
    expect(await api.echo("連".repeat(64))).to.have.length(64);
  });

  it("must be as many as the call says", async () => {
    const peer = await RawPeer.connect((await startServer({ root })).url);
    peer.send([type.CALL, 1, "", "all", 0, 3, 5, 0]);
    expect((await peer.goodbye()).name).to.equal("RMIProtocolError");
  });
});
