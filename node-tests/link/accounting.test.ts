import { randomBytes } from "node:crypto";
import { expect } from "chai";
import { Topic, preEncode } from "farcall";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { Relay } from "../support/relay.js";
import { deferred, until } from "../support/waiting.js";

const MiB = 2 ** 20;
const times = <T>(length: number, make: (index: number) => T) => Array.from({ length }, (_, index) => make(index));

describe("a client that reads everything", () => {
  it("keeps its session through 125 parallel results of 1 MB", async () => {
    const bytes = new Uint8Array(1e6);
    const allCalled = deferred();
    let calls = 0;
    async function read() {
      if (++calls === 125) allCalled.resolve();
      await allCalled.promise;
      return bytes;
    }
    const { api } = await overSocket({ read }, {}, { reconnect: false });
    const lengths = await Promise.all(times(125, async () => (await api.read()).length));
    expect(lengths).to.deep.equal(times(125, () => 1e6));
    expect(await api.read()).to.have.length(1e6);
  });

  it("gets all that was sent before a close, in order", async () => {
    const { api, served } = await overSocket(
      {
        async read(fill: number) {
          if (fill === 19) setImmediate(() => served.close());
          return new Uint8Array(fill % 2 ? MiB : 10).fill(fill);
        },
      },
      { closeTimeout: 30_000 },
    );
    const order: number[] = [];
    await Promise.all(times(20, async (fill) => order.push((await api.read(fill)).at(-1))));
    expect(order).to.deep.equal(times(20, (fill) => fill));
  });
});

describe("bytes that many sessions send", () => {
  async function audience(count: number, compression = false) {
    const topic = new Topic();
    const shared = preEncode(randomBytes(MiB / 2).toString("hex"));
    const root = {
      subscribe: (listener) => void topic.subscribe(listener),
      read: () => shared,
      async *stream() {
        yield shared;
      },
    };
    const server = await startServer({ root, compression, profile: "public", limits: { maxTotalBytes: 16 * MiB } });
    const relay = await Relay.to(server.port);
    const received: string[] = [];
    const clients = await Promise.all(times(count, () => startClient(relay.url, { compression })));
    await Promise.all(clients.map(({ root }) => root.subscribe((text: string) => void received.push(text))));
    return { server, relay, topic, shared, clients, received, idleBytes: server.statistics.heldBytes };
  }

  for (const compression of [false, true]) {
    it(`are charged once for a publish, ${compression ? "with" : "without"} compression`, async () => {
      const { server, topic, received, idleBytes } = await audience(30, compression);
      const sessions = server.connections;
      // The second has the same length, and so could be mistaken for the first.
      for (const text of times(2, () => randomBytes(MiB / 2).toString("hex"))) {
        topic.publish(text);
        expect(server.statistics.heldBytes - idleBytes).to.be.within(MiB - 100_000, MiB + 100_000);
        await until(() => received.length === 30);
        expect(received.splice(0).every((copy) => copy === text)).to.equal(true);
        await until(() => Math.abs(server.statistics.heldBytes - idleBytes) < 100_000);
      }
      expect(server.connections).to.have.members([...sessions]);
    });
  }

  it("are charged once as results and as stream items", async () => {
    const { clients } = await audience(30);
    const read = async ({ root }) => [await root.read(), (await (await root.stream()).next()).value];
    const texts = (await Promise.all(clients.map(read))).flat();
    expect(texts.map(({ length }) => length)).to.deep.equal(times(60, () => MiB));
  });

  it("are charged once while their sessions wait for a resume, and not after those end", async () => {
    const { server, relay, topic, received, idleBytes } = await audience(30);
    relay.refusing = true;
    relay.cut();
    await until(() => server.connections.every(({ state }) => state !== "open"));
    topic.publish(new Uint8Array(MiB));
    expect(server.statistics.heldBytes).to.be.within(MiB, idleBytes + MiB + 100_000);
    relay.refusing = false;
    await until(() => received.length === 30);
    topic.publish(new Uint8Array(MiB));
    await server.closeWait();
    await until(() => server.statistics.heldBytes === 0);
  });
});
