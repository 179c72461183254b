// The copies of large byte strings are reused once they are acknowledged. None may change while it can still be read.
import { expect } from "chai";
import { connect, memoryTransportPair, pipeline, type Transport } from "farcall";
import { afterTest } from "../support/clean-up.js";
import { overSocket, startClient } from "../support/connections.js";
import { Relay } from "../support/relay.js";
import { deferred } from "../support/waiting.js";

const SIZE = 200_000;
const root = {
  filled: (byte: number, size = SIZE) => new Uint8Array(size).fill(byte),
  text: (code: number) => String.fromCharCode(code).repeat(SIZE),
};
const summary = (bytes: Uint8Array) => [bytes.length, ...new Set(bytes)];

/** A served end whose transport keeps the views that it is given, and claims that `unsent` bytes are still with it. */
async function keepingViews(unsent: number, method: keyof typeof root = "filled") {
  const [near, far] = memoryTransportPair();
  const views: Uint8Array[] = [];
  const keeping: Transport = {
    acceptsViews: true,
    bufferedAmount: unsent,
    open: (events) => far.open(events),
    close: () => far.close(),
    send(bytes) {
      if (bytes.length > 60_000) views.push(bytes);
      far.send(new Uint8Array(bytes));
    },
  };
  const [client] = await Promise.all([connect<typeof root>(near), connect(keeping, { root })]);
  afterTest(() => client.closeWait());
  for (const byte of [1, 2, 3]) await client.root[method](byte);
  return new Set(views.map((view) => view.buffer)).size;
}

describe("large results", () => {
  it("share one buffer, each after the one before is acknowledged", async () => {
    expect(await keepingViews(0)).to.equal(1);
  });

  it("do not while the transport still holds them, whatever the peer acknowledges", async () => {
    expect(await keepingViews(10 * SIZE)).to.equal(3);
  });

  it("share one on the same terms if they travel inside their frame", async () => {
    expect([await keepingViews(0, "text"), await keepingViews(10 * SIZE, "text")]).to.deep.equal([1, 3]);
  });

  it("arrive unchanged on two connections, through cuts", async () => {
    const { server, api } = await overSocket(root);
    const relay = await Relay.to(server.port);
    relay.cutAfter = () => 5 * SIZE;
    const shaky = await startClient(relay.url, { reconnect: { minDelay: 1, maxDelay: 1 } });
    const lane = async (proxy, first: number) => {
      for (let byte = first; byte < first + 20; byte++) {
        expect(summary(await proxy.filled(byte, SIZE - byte))).to.deep.equal([SIZE - byte, byte]);
        expect((await proxy.text(byte)) === root.text(byte), "the text").to.equal(true);
      }
    };
    await Promise.all([lane(api, 0), lane(api, 50), lane(shaky.root, 100), lane(shaky.root, 150)]);
    expect(relay.cuts).to.be.above(3);
  });

  it("stay as they were for a pipelined call that reads them later", async () => {
    const gate = deferred();
    const { api } = await overSocket({ ...root, wait: () => gate.promise, summary });
    const piped: any = pipeline(api);
    const bytes = piped.filled(7);
    const later = piped.summary(bytes, piped.wait());
    await bytes;
    for (const byte of [8, 9]) await api.filled(byte);
    gate.resolve();
    expect(await later).to.deep.equal([SIZE, 7]);
  });
});
