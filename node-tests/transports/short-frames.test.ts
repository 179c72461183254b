import { mock } from "node:test";
import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import fc from "fast-check";
import * as ws from "ws";
import { bypassReceiver } from "../../src/transports/node/ws-receiver.js";
import { afterTest } from "../support/clean-up.js";
import { overSocket } from "../support/connections.js";

const { Receiver, Sender } = ws as any;

/** All that a Receiver tells of these chunks, and how many messages went round it. */
async function read(chunks: Buffer[], isServer: boolean, bypassed: boolean) {
  const receiver = new Receiver({ isServer });
  const told: string[] = [];
  let short = 0;
  for (const event of ["message", "ping", "pong"]) {
    receiver.on(event, (bytes, isBinary) => told.push(`${event} ${isBinary} ${bytes.toString("hex")}`));
  }
  receiver.on("error", (error) => told.push(error.code));
  const deliver = (bytes) => (short++, receiver.emit("message", bytes, true));
  if (bypassed) bypassReceiver({ _receiver: receiver } as any, { deliver });
  // Copies, because unmasking changes them.
  for (const chunk of chunks) receiver.write(Buffer.from(chunk));
  await setImmediate();
  return { told, short };
}

describe("reading frames beside ws", () => {
  const rarely = <T>(usual: T, ...others: T[]) =>
    fc.oneof({ weight: 12, arbitrary: fc.constant(usual) }, { weight: 1, arbitrary: fc.constantFrom(...others) });
  const frame = fc.record({
    length: fc.constantFrom(0, 1, 2, 30, 125, 126, 127, 512, 513, 70_000),
    kind: fc.constantFrom("whole", "whole", "whole", "fragmented", "ping"),
    fault: rarely("", "mask", "rsv1", "text", "unfinished"),
  });

  function framesOf({ length, kind, fault }, index: number, masked: boolean): Buffer[] {
    // A payload that could itself pass for frames.
    const payload = Buffer.alloc(kind === "ping" ? length % 100 : length, Buffer.of(0x82, 2, index, 0));
    const options = { mask: masked !== (fault === "mask"), rsv1: fault === "rsv1", readOnly: true, fin: true };
    const first = { ...options, opcode: kind === "ping" ? 9 : fault === "text" ? 1 : 2 };
    if (kind !== "fragmented") return Sender.frame(payload, first);
    const start = Sender.frame(payload, { ...first, fin: false });
    return fault === "unfinished" ? start : [...start, ...Sender.frame(payload, { ...options, opcode: 0 })];
  }

  it("gives the messages and the faults that ws alone would, however the bytes are cut", async () => {
    let taken = 0;
    const cuts = fc.array(fc.constantFrom(0, 0, 0, 1, 2, 3, 4, 6, 8, 10, 20, 200, -1), {
      minLength: 12,
      maxLength: 12,
    });
    await fc.assert(
      fc.asyncProperty(fc.array(frame, { maxLength: 12 }), cuts, fc.boolean(), async (frames, offsets, isServer) => {
        const chunks: Buffer[] = [Buffer.alloc(0)];
        frames.forEach((each, index) => {
          const bytes = Buffer.concat(framesOf(each, index, isServer));
          const cut = offsets[index] < 0 ? bytes.length : offsets[index];
          chunks.push(Buffer.concat([chunks.pop()!, bytes.subarray(0, cut)]), bytes.subarray(cut));
          if (index % 3 === 2) chunks.push(Buffer.concat(chunks.splice(-2)));
        });
        const given = chunks.filter(({ length }) => length > 0);
        const { told, short } = await read(given, isServer, true);
        expect(told).to.deep.equal((await read(given, isServer, false)).told);
        taken += short;
      }),
      { seed: 6455, numRuns: 300 },
    );
    expect(taken).to.be.above(100);
  });

  it("is what both ends of a connection do", async () => {
    const { api } = await overSocket({ echo: (value) => value });
    const read = mock.method(Receiver.prototype, "dataMessage");
    afterTest(() => read.mock.restore());
    await api.echo("short");
    expect(read.mock.callCount()).to.equal(0);
    for (const length of [800, 200_000]) {
      read.mock.resetCalls();
      await api.echo("x".repeat(length));
      expect(
        read.mock.calls.map((call) => (call.this as any)._isServer),
        "ws unmasks",
      ).to.deep.equal([true]);
    }
  });
});
