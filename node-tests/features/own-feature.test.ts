// The core names no feature, so this file can define one: it counts the calls that each side has made, and tells the
// peer in a message of its own.
import { expect } from "chai";
import { memoryTransportPair } from "farcall";
import * as core from "farcall/core";
import type { Feature } from "../../src/calls/feature.js";
import { plainMessage } from "../../src/link/sender.js";
import { afterTest } from "../support/clean-up.js";

const TALLY = 100;

function tally(log: string[]): Feature {
  let sent = 0;
  return {
    name: "tally",
    flags: { tallies: true } as object,
    send(call, next) {
      const { host } = call.handle.scope;
      if ((host.peer as any).tallies) host.link.send(plainMessage([TALLY, ++sent]));
      return next(call);
    },
    serve(call, next) {
      log.push(`serving ${call.name}`);
      call.aroundReply((reply, send) => (log.push(`replying ${String(reply.value)}`), send()));
      return next(call);
    },
    messages: [TALLY],
    open: () => ({
      receive: ([, count]) => log.push(`the peer has made ${count as number}`),
      sessionEnded: () => log.push("ended"),
    }),
  };
}

async function meet(ofCaller: Feature[], ofCallee: Feature[]) {
  const [near, far] = memoryTransportPair();
  const [caller, callee] = await Promise.all([
    core.connect<any>(near, { features: ofCaller as any }),
    core.connect(far, { root: { add: (a, b) => a + b }, features: ofCallee as any }),
  ]);
  afterTest(() => caller.closeWait());
  return { caller, callee };
}

describe("a feature that the core does not know", () => {
  it("has its stages run, receives its own messages, and is told when the session ends", async () => {
    const log: string[] = [];
    const { caller, callee } = await meet([tally([])], [tally(log)]);
    expect(await caller.root.add(1, 2)).to.equal(3);
    await callee.closeWait();
    expect(log).to.deep.equal(["the peer has made 1", "serving add", "replying 3", "ended"]);
  });

  it("learns from the handshake that the peer lacks it", async () => {
    const { caller } = await meet([tally([])], []);
    expect([await caller.root.add(1, 2), caller.state]).to.deep.equal([3, "open"]);
  });

  it("has its stage placed by its rank", async () => {
    const order: string[] = [];
    const stage = (name: string, rank: number): Feature => ({
      name,
      rank,
      send: (call, next) => (order.push(name), next(call)),
    });
    await (await meet([stage("late", 5), stage("early", -5)], [])).caller.root.add(1, 2);
    expect(order).to.deep.equal(["early", "late"]);
  });
});
