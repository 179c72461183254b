import { once } from "node:events";
import { encode } from "cborg";
import { expect } from "chai";
import fc from "fast-check";
import { RMILimitError, pipeline, type RMIConnection } from "farcall";
import { HeavyClient, loads, talkingLoads } from "../fixtures/loads/loads.js";
import { startLoaded } from "../fixtures/loads/run.js";
import { startClient, startServer } from "../support/connections.js";
import { RawPeer, control } from "../support/raw-peer.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

const MB = 1_000_000;
/** As docs/reference/limits.md states it. */
const FACTOR = 2.5;
/** What compiled code and the engine's own tables may add to a measurement. */
const NOISE = 1.5 * MB;
/** A prompt's buffers take no memory, but would be measured. */
const WITHOUT_BALLAST = { promptCollections: false };

describe("the ledger of a server", () => {
  async function check({ url, doctor, empty }, mix: [kind: string, bytes: number][]) {
    const before = await doctor.memory();
    const clients = await Promise.all(mix.map(() => HeavyClient.connect(url)));
    for (const [index, [kind, bytes]] of mix.entries()) {
      const { heldBytes } = await doctor.statistics();
      await loads[kind](clients[index], bytes);
      if (kind in talkingLoads) await clients[index].api.ping();
      // A load that leaves nothing behind would prove nothing.
      await until(async () => (await doctor.statistics()).heldBytes - heldBytes > bytes / 20);
      // A message is charged in full when it is announced, so the charge does not show that its bytes have arrived.
      if (kind === "half of a message") await clients[index].delivered();
    }
    const { measured, charged } = await doctor.memory();
    const grown = measured - before.measured;
    expect(grown, `measured, for ${mix.join("; ")}`).to.be.within(charged / FACTOR - NOISE, charged * FACTOR + NOISE);
    for (const client of clients) client.connection.abort();
    await empty();
  }

  it("agrees with measured memory for every kind of load and any mix, and is zero when all is closed", async () => {
    const server = await startLoaded(WITHOUT_BALLAST);
    for (const kind of Object.keys(loads)) await check(server, [[kind, 8 * MB]]);
    const load = fc.tuple(fc.constantFrom(...Object.keys(loads)), fc.integer({ min: MB, max: 6 * MB }));
    const property = fc.asyncProperty(fc.array(load, { minLength: 2, maxLength: 5 }), (mix) => check(server, mix));
    await fc.assert(property, { seed: 14, numRuns: 6, endOnFailure: true });
  }).timeout(180_000);

  it("does not let a single byte pin its frame", async () => {
    const { url, doctor } = await startLoaded(WITHOUT_BALLAST);
    const client = await HeavyClient.connect(url);
    const before = await doctor.memory();
    await loads["single bytes that share their frames"](client, 30 * MB);
    expect((await doctor.memory()).measured - before.measured).to.be.below(6 * MB);
    client.connection.abort();
  });

  for (const [kind, value] of Object.entries({ text: "x".repeat(MB), "a bigint": 1n << BigInt(4 * MB) })) {
    it(`counts ${kind} that a running call has from a pending result`, async () => {
      const gate = deferred();
      const server = await startServer({ root: { make: () => value, ping() {}, slow: (_value) => gate.promise } });
      const api: any = pipeline((await startClient(server.url)).root);
      const made = api.make();
      const slow = api.slow(made);
      await made;
      // With this call, the server hears that it may forget the result.
      await api.ping();
      expect(server.statistics.heldBytes).to.be.above(MB / 2);
      gate.resolve();
      await slow;
      await until(() => server.statistics.heldBytes < MB / 2);
    });
  }

  const ways: Record<string, (peer: RawPeer, fragment: Buffer) => unknown> = {
    "between pings": ({ socket }, fragment) => {
      const raw = (socket as any)._socket;
      raw.cork();
      socket.ping();
      socket.send(fragment, { fin: false });
      raw.uncork();
      return once(socket, "pong");
    },
    "in a parcel that was announced as small": async ({ socket }, fragment) => {
      await new Promise((resolve) => socket.send(fragment, { fin: false }, resolve));
    },
  };
  for (const [way, send] of Object.entries(ways)) {
    it(`counts an unfinished WebSocket message that arrives ${way}`, async () => {
      const server = await startServer({ profile: "public", root: {} });
      const peer = await RawPeer.connect(server.url);
      if (way.includes("parcel")) peer.socket.send(encode([0, 0, [control.PARCEL, 100]]));
      for (let count = 0; count < 100; count++) await send(peer, Buffer.alloc(30_000));
      await until(() => server.statistics.heldBytes > 2.5 * MB, undefined, 5000);
      peer.socket.terminate();
      await until(() => server.statistics.heldBytes === 0);
    });
  }

  it("counts a client's name, and the headers that are kept for a later login", async () => {
    const server = await startServer({ authenticate: () => "ada" });
    const text = "x".repeat(15_000);
    const clients: RMIConnection[] = [];
    const grown: number[] = [];
    for (const options of [{}, { name: text }, { headers: { cookie: text } }]) {
      const { heldBytes } = server.statistics;
      clients.push(await startClient(server.url, options));
      grown.push(server.statistics.heldBytes - heldBytes);
    }
    expect(Math.min(grown[1], grown[2]) - grown[0]).to.be.at.least(text.length);
    for (const client of clients) client.abort();
    await until(() => server.statistics.heldBytes === 0);
  });

  it("counts the calls of a lost session until they finish", async () => {
    const [started, gate] = [deferred(), deferred()];
    const server = await startServer({ root: { slow: async (text) => (started.resolve(), await gate.promise, text) } });
    const client = await startClient(server.url);
    void client.root.slow("x".repeat(MB));
    await started.promise;
    client.abort();
    await until(() => server.statistics.connections === 0);
    expect(server.statistics.heldBytes).to.be.above(MB);
    gate.resolve();
    await until(() => server.statistics.heldBytes === 0);
  });
});

describe("near maxTotalBytes", () => {
  async function crowded() {
    const gate = deferred();
    const root = {
      slow: async (text) => (await gate.promise, text.length),
      echo: (value) => value,
      bytes: (n) => new Uint8Array(n),
    };
    const server = await startServer({ root, limits: { maxTotalBytes: 20 * MB } });
    return { server, gate, light: await startClient(server.url) };
  }

  it("heavy clients are refused, light ones go on, and the heavy ones are served again afterwards", async () => {
    const { server, gate, light } = await crowded();
    const heavy = [await startClient(server.url), await startClient(server.url)];
    const calls = heavy.flatMap(({ root }) => Array.from({ length: 12 }, () => root.slow("x".repeat(MB))));
    const failure = await Promise.race(calls.map(rejection));
    expect(failure).to.be.instanceOf(RMILimitError).and.include({ outcome: "not-run" });
    expect(failure.message).to.include("maxTotalBytes");
    expect(await light.root.echo("light")).to.equal("light");
    expect(server.statistics.heldBytes).to.be.below(20 * MB);
    expect(server.statistics.refusals).to.be.above(0);
    gate.resolve();
    await Promise.allSettled(calls);
    for (const { root } of heavy) expect(await root.slow("x".repeat(MB))).to.equal(MB);
  });

  it("a client that takes no results is paused, and gets them all once it does", async () => {
    const { server, light } = await crowded();
    const heavy = await HeavyClient.connect(server.url);
    heavy.socket.pause();
    const calls = Array.from({ length: 40 }, () => heavy.api.bytes(MB));
    await until(() => server.statistics.heldBytes > 10 * MB);
    expect(await light.root.echo("light")).to.equal("light");
    expect(server.statistics.calls).to.be.below(20);
    heavy.socket.resume();
    for (const bytes of await Promise.all(calls)) expect(bytes).to.have.length(MB);
    heavy.connection.abort();
  });

  it("the heaviest are ended if refusing them is not enough", async () => {
    const { server, light } = await crowded();
    const heavy = await Promise.all([1, 2, 3].map(() => startClient(server.url, { reconnect: false })));
    const closed = Promise.race(heavy.map((client) => nextEvent(client, "close")));
    // The client may never hear why: the goodbye stands behind the data that is thrown away.
    const ended = Promise.race(server.connections.map((served) => nextEvent(served, "close")));
    // What the program sends of its own accord is not refused.
    for (const served of server.connections.slice(1) as any[]) {
      void served.getRemoteContextVariable("x".repeat(7 * MB));
    }
    expect((await ended).message).to.include("maxTotalBytes");
    expect(server.statistics.heldBytes, "what it had not read goes with it").to.be.below(17 * MB);
    await closed;
    expect(server.statistics.connections, "no more are ended than it takes").to.equal(3);
    expect(await light.root.echo("light")).to.equal("light");
  });
});

describe("server.statistics", () => {
  it("has the totals of all connections", async () => {
    const gate = deferred();
    const server = await startServer({ root: { make: () => () => {}, slow: () => gate.promise } });
    const [first, second] = [await startClient(server.url), await startClient(server.url)];
    const held = [await first.root.make(), await second.root.make()];
    const slow = first.root.slow();
    await until(() => server.statistics.runningCalls === 1);
    expect(server.statistics).to.include({ connections: 2, exports: held.length, calls: 3, refusals: 0 });
    gate.resolve();
    await slow;
  });
});
