import { expect } from "chai";
import { eager, serveLedger } from "../fixtures/network/ledger.js";
import { startClient } from "../support/connections.js";
import { RawPeer, control } from "../support/raw-peer.js";
import { nextEvent, until } from "../support/waiting.js";

const heartbeat = { interval: 50, timeout: 400 };
const noTimer = { interval: Infinity };

describe("heartbeats", () => {
  it("are answered without a timer", async () => {
    const { server, relay } = await serveLedger({ heartbeat });
    const client = await startClient(relay.url, { heartbeat: noTimer });
    await until(() => client.statistics.framesReceived > 20);
    expect([relay.accepted, client.state, server.connections[0].state]).to.deep.equal([1, "open", "open"]);
  });

  it("drop a client that has stalled, after the time-out's worth of pings", async () => {
    const { server } = await serveLedger({ heartbeat });
    const peer = await RawPeer.connect(server.url);
    const [error] = await Promise.all([nextEvent(server.connections[0], "close"), peer.closed]);
    expect(error.message).to.contain("heartbeat.timeout (400 ms)");
    expect(peer.controls.filter(([kind]) => kind === control.PING)).to.have.length(8);
  });

  it("drop a client that stalls in the middle of a large message", async () => {
    const { server, relay } = await serveLedger({ heartbeat, reconnect: false });
    const client = await startClient(relay.url, { reconnect: false });
    const closed = nextEvent(server.connections[0], "close");
    relay.bytesPerSecond = 200_000;
    void client.root.add(new Uint8Array(2_000_000));
    await until(() => client.statistics.framesReceived > 5);
    relay.muted = true;
    expect((await closed).message).to.contain("heartbeat.timeout");
  });

  it("let a client notice a silent network, and lose no call", async () => {
    const { ledger, relay } = await serveLedger();
    const client = await startClient(relay.url, { ...eager, heartbeat });
    relay.muted = true;
    const call = client.root.add("into the void");
    expect(await nextEvent(client, "state")).to.equal("reconnecting");
    relay.muted = false;
    await call;
    expect(ledger.entries).to.deep.equal(["into the void"]);
  });

  it("do not blame the peer when this process was stopped for longer than the time-out", async () => {
    const { relay } = await serveLedger({ heartbeat });
    const client = await startClient(relay.url, { heartbeat });
    const call = client.root.add(0);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2 * heartbeat.timeout);
    await call;
    await until(() => client.statistics.framesReceived > 5);
    expect([relay.accepted, client.state]).to.deep.equal([1, "open"]);
  });

  it("keep a link up whose round trip is longer than their interval", async () => {
    const { relay } = await serveLedger({ heartbeat });
    const client = await startClient(relay.url, { heartbeat });
    relay.delay = 75;
    for (let entry = 0; entry < 4; entry++) await client.root.add(entry);
    expect(relay.accepted).to.equal(1);
  });

  for (const [direction, make] of [
    ["up", (api) => api.count(new Uint8Array(600_000))],
    ["down", async (api) => (await api.text(600_000)).length],
  ] as const) {
    for (const watcher of ["client", "server"]) {
      it(`of the ${watcher} take a slow message on its way ${direction} as life`, async () => {
        const of = (side: string) => ({ heartbeat: side === watcher ? heartbeat : noTimer });
        const root = { count: (bytes) => bytes.length, text: (length) => "x".repeat(length) };
        // The message alone fills the buffer, which must not count as a stall either.
        const { relay } = await serveLedger({ root, limits: { maxBufferedBytes: 100_000 }, ...of("server") });
        const client = await startClient(relay.url, { reconnect: false, ...of("client") });
        relay.bytesPerSecond = 500_000;
        const start = performance.now();
        expect(await make(client.root)).to.equal(600_000);
        expect(performance.now() - start).to.be.above(2 * heartbeat.timeout);
        expect(client.state).to.equal("open");
      });
    }
  }
});
