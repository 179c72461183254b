import { encode } from "cborg";
import { expect } from "chai";
import { RemoteObject, connect, oneWay, preEncode, release, remote } from "farcall";
import { eager, range, serveLedger } from "../fixtures/network/ledger.js";
import { overSocket, startClient, startServer, untilEmpty } from "../support/connections.js";
import { RawPeer, code, control, type } from "../support/raw-peer.js";
import { deferred, rejection, until } from "../support/waiting.js";

const KiB = 1024;
const MiB = 1024 * KiB;

class Api {
  readonly gate = deferred();
  readonly #objects: RemoteObject[] = [];
  calls = 0;
  take() {
    return ++this.calls;
  }
  echo(value) {
    return value;
  }
  bytes(length: number) {
    this.calls++;
    return new Uint8Array(length);
  }
  wait(...held: unknown[]) {
    this.calls++;
    return this.gate.promise.then(() => held.length);
  }
  object(index: number) {
    return (this.#objects[index] ??= new RemoteObject());
  }
  objects(count: number) {
    return range(count).map(() => new RemoteObject());
  }
}

/** Each limit is set on the server alone, so the client must have learned it in the handshake. */
async function limited(limits: object = {}, more = {}) {
  const root = new Api();
  return { root, ...(await overSocket(root, { limits, ...more })) };
}

function expectLimit(error, name: string, size: number | string, limit: number) {
  expect(error.name).to.equal("RMILimitError");
  expect(error.message).to.match(new RegExp(`${name} exceeded: ${size} is over the limit of ${limit}\\b`));
}

/** The largest size that is taken, and the error for the one after it. */
async function edge(attempt: (size: number) => Promise<unknown>, low: number, high: number) {
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    await attempt(middle).then(
      () => (low = middle),
      () => (high = middle),
    );
  }
  await attempt(low);
  return { largest: low, error: await rejection(attempt(low + 1)) };
}

const nested = (depth: number) => range(depth).reduce<unknown>((inner) => [inner], 0);

describe("limits", () => {
  it("are checked when they are given", async () => {
    for (const limits of [{ maxItem: 5 }, { maxItems: 5 }, { maxDepth: NaN }, { maxReferences: "9" }]) {
      const error = await rejection(connect("ws://127.0.0.1:1", { limits } as object));
      expect(error.code).to.equal("RMI_CONFIGURATION");
      expect(error.message).to.contain(`limits.${Object.keys(limits)[0]}`);
    }
  });

  it("have the documented defaults", async () => {
    const { welcome } = await RawPeer.connect((await startServer()).url);
    expect(welcome.limits).to.deep.equal({
      maxMessageBytes: 32 * MiB,
      maxDepth: 256,
      maxItems: 2_000_000,
      maxReferences: 250_000,
      maxPendingCalls: 100_000,
      maxBufferedBytes: 64 * MiB,
      maxBlobBytes: 128 * MiB,
    });
  });

  describe("maxMessageBytes", () => {
    for (const [kind, make] of Object.entries({
      bytes: (size: number) => new Uint8Array(size),
      text: (size: number) => "x".repeat(size),
    })) {
      it(`takes ${kind} up to it, and fails the call with one byte more before it is sent`, async () => {
        const { api, client } = await limited({ maxMessageBytes: 100_000 });
        const { largest, error } = await edge((size) => api.take(make(size)), 90_000, 110_000);
        expect(largest).to.be.within(99_900, 100_000);
        expectLimit(error, "limits.maxMessageBytes", 100_001, 100_000);
        expect([error.outcome, client.state]).to.deep.equal(["not-run", "open"]);
      });
    }

    it("holds at its default, for arguments and results", async () => {
      const { api } = await limited();
      expect(await api.echo(new Uint8Array(32 * MiB - 100))).to.have.length(32 * MiB - 100);
      expectLimit(await rejection(api.take(new Uint8Array(32 * MiB))), "maxMessageBytes", "\\d+", 32 * MiB);
      const error = await rejection(api.bytes(32 * MiB));
      expectLimit(error, "maxMessageBytes", "\\d+", 32 * MiB);
      expect(error.outcome).to.equal("ran");
    });

    it("closes a peer that sends more anyway, or only announces it", async () => {
      const { server, root } = await limited({ maxMessageBytes: 10_000 });
      const [sender, announcer] = [await RawPeer.connect(server.url), await RawPeer.connect(server.url)];
      sender.send(sender.callMessage("", "take", new Uint8Array(10_100)));
      expectLimit(await sender.goodbye(), "maxMessageBytes", "101\\d\\d", 10_000);
      announcer.socket.send(encode([0, 0, [control.PARCEL, 2 ** 30]]));
      expectLimit(await announcer.goodbye(), "maxMessageBytes", 2 ** 30, 10_000);
      expect(root.calls).to.equal(0);
    });

    it("is 16 KiB before a client is admitted", async () => {
      const { server } = await limited();
      await startClient(server.url, { auth: "x".repeat(15_900) });
      const honest = await rejection(connect(server.url, { auth: "x".repeat(16 * KiB) }));
      expectLimit(honest, "maxMessageBytes", "\\d+", 16 * KiB);
      const peer = await RawPeer.open(server.url);
      peer.hello({ credentials: "x".repeat(16 * KiB + 32) });
      expectLimit(await peer.goodbye(), "maxMessageBytes", "\\d+", 16 * KiB);
    });

    it("counts the bytes of a first message that never ends", async () => {
      const { server } = await limited();
      const peer = await RawPeer.open(server.url);
      peer.socket.send(new Uint8Array(18 * KiB), { fin: false });
      expectLimit(await peer.goodbye(), "maxMessageBytes", "\\d+", 16 * KiB);
      await peer.closed;
    });
  });

  describe("maxDepth", () => {
    it("takes 256 levels and fails the call with 257", async () => {
      const { api } = await limited();
      expect(await api.echo(nested(256))).to.deep.equal(nested(256));
      expectLimit(await rejection(api.take(nested(257))), "limits.maxDepth", 257, 256);
      expect(await api.take()).to.equal(1);
    });

    it("closes a peer that sends more anyway", async () => {
      const { server, root } = await limited({ maxDepth: 10 });
      const peer = await RawPeer.connect(server.url);
      await peer.call("", "take", nested(10));
      peer.send(peer.callMessage("", "take", nested(11)));
      expectLimit(await peer.goodbye(), "maxDepth", 11, 10);
      expect(root.calls).to.equal(1);
    });
  });

  describe("maxItems", () => {
    const kinds: Record<string, (index: number) => unknown> = {
      numbers: (index) => index,
      objects: (index) => ({ index }),
      maps: () => new Map(),
      dates: () => new Date(0),
      errors: () => new Error("e"),
      "byte strings": () => new Uint8Array(1),
      functions: () => () => {},
    };
    for (const [kind, make] of Object.entries(kinds)) {
      it(`is counted alike by both ends for ${kind}`, async () => {
        const { api, served } = await limited({ maxItems: 1000 });
        const { largest, error } = await edge((count) => api.take(range(count).map(make)), 0, 1001);
        expect(largest).to.be.within(...((kind === "numbers" ? [985, 999] : [10, 499]) as [number, number]));
        expectLimit(error, "limits.maxItems", "1\\d\\d\\d", 1000);
        expect(served.state).to.equal("open");
      });
    }

    it("closes a peer that claims more, before any of them is read", async () => {
      const peer = await RawPeer.connect((await limited()).server.url);
      // A frame of three entries, whose message claims 2,000,001 tokens and has none.
      peer.socket.send(Buffer.from("8301009a001e8481", "hex"));
      expectLimit(await peer.goodbye(), "maxItems", 2_000_001, 2_000_000);
    });

    it("closes a peer whose few tokens stand for costly values", async () => {
      const { server, root } = await limited({ maxItems: 1000 });
      const peer = await RawPeer.connect(server.url);
      peer.send([type.CALL, 1, "", "take", 0, 1, code(1, 900), ...range(900).map(() => code(1, 0)), 0]);
      expectLimit(await peer.goodbye(), "maxItems", "\\d+", 1000);
      expect(root.calls).to.equal(0);
    });
  });

  it("keep a batch of replies that are each one remote object within maxItems", async () => {
    const { api } = await overSocket(new Api(), {}, { limits: { maxItems: 256 } });
    await api.object(0);
    expect(new Set(await Promise.all(range(500).map((index) => api.object(index)))).size).to.equal(500);
  });

  it("at their lowest, fail only the call whose pre-encoded argument passes one, however narrowly", async () => {
    const { api, client } = await limited({ maxMessageBytes: KiB, maxItems: 256, maxDepth: 4 });
    for (const [name, make] of Object.entries({
      maxMessageBytes: (size: number) => "x".repeat(size),
      maxItems: (size: number) => range(size).map(() => 1),
      maxDepth: nested,
    })) {
      const { error } = await edge((size) => api.take(preEncode(make(size))), 1, 250 * (name === "maxDepth" ? 1 : 5));
      expect([error.message.includes(name), error.outcome]).to.deep.equal([true, "not-run"]);
    }
    expect(client.state).to.equal("open");
  });

  describe("maxReferences", () => {
    it("fails the call whose result passes it, until one is released", async () => {
      const { api, client, served } = await limited({ maxReferences: 10 });
      const held = await api.objects(10);
      const error = await rejection(api.objects(1));
      expectLimit(error, "limits.maxReferences", 11, 10);
      expect(error.outcome).to.equal("ran");
      release(held.pop());
      await until(() => served.statistics.exports === 9);
      for (const proxy of [...held, ...(await api.objects(1))]) release(proxy);
      await untilEmpty([client, served]);
    });

    it("holds for objects that are returned one by one, of which one that is held may come again", async () => {
      const { api, client, served } = await limited({ maxReferences: 3 });
      const held = [await api.object(0), await api.object(1), await api.object(1), await api.object(2)];
      expectLimit(await rejection(api.object(3)), "limits.maxReferences", 4, 3);
      held.push(await api.object(0));
      expect([held[2], held[4]]).to.have.ordered.members([held[1], held[0]]);
      for (const proxy of held) release(proxy);
      await untilEmpty([client, served]);
    });

    it("counts an object once, however often it is sent", async () => {
      const { api, client } = await limited({ maxReferences: 10 });
      const callbacks = range(10).map(() => () => {});
      void api.wait(...callbacks.slice(0, 5));
      void api.wait(...callbacks, ...callbacks);
      expect(client.statistics.exports).to.equal(10);
    });

    it("fails the call whose arguments pass it", async () => {
      const { api } = await limited({ maxReferences: 10 });
      void api.wait(...range(10).map(() => () => {}));
      expectLimit(await rejection(api.take(() => {})), "limits.maxReferences", 11, 10);
    });

    it("fails the call of a peer that sends more anyway", async () => {
      const { server, root } = await limited({ maxReferences: 2 });
      const peer = await RawPeer.connect(server.url);
      for (const id of [1, 2, 3]) peer.send([type.CALL, id, "", "wait", 0, 1, code(3, 3), 0, 0, id, 0, 3]);
      expectLimit((await peer.reply(3)).value, "maxReferences", 3, 2);
      expect(root.calls).to.equal(2);
    });
  });

  describe("maxPendingCalls", () => {
    it("takes 100,000, and fails the next", async () => {
      const { api, root } = await limited();
      const calls = range(100_000).map(() => api.wait());
      expectLimit(await rejection(api.wait()), "limits.maxPendingCalls", 100_001, 100_000);
      await until(() => root.calls === 100_000);
      root.gate.resolve();
      await Promise.all(calls);
      expect(await api.take()).to.equal(100_001);
    });

    it("is kept by the callee too, one-way calls included", async () => {
      const { server, root } = await limited({ maxPendingCalls: 3 });
      const peer = await RawPeer.connect(server.url);
      peer.send([type.CALL, 0, "", "wait", 0, 0, 0], ...range(3).map(() => peer.callMessage("", "wait")));
      const { value } = await peer.reply(3);
      expectLimit(value, "maxPendingCalls", 4, 3);
      expect([value.outcome, root.calls]).to.deep.equal(["not-run", 3]);
    });
  });

  describe("maxBufferedBytes", () => {
    const limits = { maxBufferedBytes: MiB };

    it("fails new calls once it is reached, and takes them again when the peer has caught up", async () => {
      const { ledger, relay } = await serveLedger({ limits });
      const { root: api } = await startClient(relay.url, eager);
      relay.muted = true;
      const calls = range(4).map(() => api.add(new Uint8Array(MiB / 4)));
      const error = await rejection(api.add("too much"));
      expectLimit(error, "limits.maxBufferedBytes", "10\\d{5}", MiB);
      expect(error.outcome).to.equal("not-run");
      relay.cut();
      relay.muted = false;
      expect([...(await Promise.all(calls)), await api.add("room again")]).to.deep.equal(range(5));
      expect(ledger.entries.at(-1)).to.equal("room again");
    });

    it("pauses dispatch and not the session, when results outrun the reader", async () => {
      const { api, served } = await limited(limits);
      let peak = 0;
      const lengths = range(200).map(async () => {
        const { length } = await api.bytes(200_000);
        peak = Math.max(peak, served.statistics.bufferedBytes);
        return length;
      });
      expect(await Promise.all(lengths)).to.deep.equal(range(200).map(() => 200_000));
      expect(peak).to.be.below(MiB + 210_000);
    });

    it("pauses a stream", async () => {
      let made = 0;
      async function* chunks() {
        for (; made < 100; made++) yield new Uint8Array(10_000);
      }
      const { server, relay } = await serveLedger({ root: { chunks }, limits: { maxBufferedBytes: 20_000 } });
      const client = await startClient(relay.url, eager);
      const [served] = server.connections;
      let read = 0;
      for await (const chunk of await client.root.chunks()) {
        expect(served.statistics.bufferedBytes).to.be.below(32_000);
        read += chunk.length;
      }
      expect(read).to.equal(1_000_000);
    });

    it("closes a peer that answers pings but takes nothing", async () => {
      const { server, root } = await limited(limits, { heartbeat: { interval: 50, timeout: 500 } });
      const peer = await RawPeer.connect(server.url);
      peer.socket.on("message", () => peer.socket.send(encode([0, 0, [control.ACK, false]])));
      peer.send(...range(10).map(() => peer.callMessage("", "bytes", MiB / 4)));
      expectLimit(await peer.goodbye(), "maxBufferedBytes", "10\\d{5}", MiB);
      expect(root.calls).to.equal(4);
    });

    it("keeps an honest peer whose waiting calls are many small values", async () => {
      const options = { root: new Api(), limits: { maxBufferedBytes: 4 * MiB, maxMessageBytes: 5 * MiB } };
      const { relay } = await serveLedger(options);
      const { root: api } = await startClient(relay.url);
      // The calls after the first arrive while its result still fills the server's buffer.
      relay.delay = 50;
      const zeros = range(100_000).fill(0);
      const [, ...counts] = await Promise.all([api.bytes(4 * MiB), ...range(30).map(() => api.take(zeros))]);
      expect(counts).to.deep.equal(range(30).map((index) => index + 2));
    });

    it("does not lock two ends that fill each other's buffers at once", async () => {
      const { client, served } = await overSocket(new Api(), { limits }, { root: new Api() });
      const calls = [client, served].flatMap(({ root }) => range(10).map(() => root.echo(new Uint8Array(110_000))));
      for (const result of await Promise.all(calls)) expect(result).to.have.length(110_000);
    });

    it("works at its lowest", async () => {
      const { api } = await limited({ maxBufferedBytes: KiB });
      for (const index of range(50)) expect(await api.echo("x".repeat(40 * index))).to.have.length(40 * index);
    });
  });

  describe("maxBlobBytes", () => {
    it("takes a blob of that size, and fails the call with one byte more", async () => {
      const { api } = await limited({ maxBlobBytes: 1000 });
      expect(await api.take(new Blob([new Uint8Array(1000)]))).to.equal(1);
      expectLimit(await rejection(api.take(new Blob([new Uint8Array(1001)]))), "limits.maxBlobBytes", 1001, 1000);
    });
  });

  describe("maxCallsPerSecond", () => {
    it("serves a burst of that many, refuses the next, and recovers", async () => {
      const { api, root } = await limited({ maxCallsPerSecond: 3 });
      for (let made = 0; made < 3; made++) oneWay(api).take();
      const error = await rejection(api.take());
      expectLimit(error, "limits.maxCallsPerSecond", 4, 3);
      expect([error.outcome, root.calls]).to.deep.equal(["not-run", 3]);
      await until(() => api.take().catch(() => false));
    });
  });

  describe("maxConnections", () => {
    it("refuses one more with the reason, lets a resume in, and has room again after a close", async () => {
      const { server, relay } = await serveLedger({ limits: { maxConnections: 2 } });
      const [first, second] = [await startClient(relay.url, eager), await startClient(server.url)];
      const error = await rejection(connect(server.url));
      expect(error.code).to.equal("RMI_CONNECTION_REFUSED");
      expect(error.message).to.contain("limits.maxConnections exceeded: 3 is over the limit of 2");
      relay.cut();
      await first.root.add(0);
      const waiting = startClient(server.url, { ...eager, waitForServer: true });
      await second.closeWait();
      expect(await (await waiting).root.add(1)).to.equal(1);
    });

    it("holds when many handshakes overlap", async () => {
      const gate = deferred();
      let arrived = 0;
      const authenticate = () => (++arrived === 6 && gate.resolve(), gate.promise);
      const server = await startServer({ limits: { maxConnections: 2 }, authenticate });
      const results = await Promise.allSettled(range(6).map(() => startClient(server.url)));
      expect(results.filter(({ status }) => status === "fulfilled")).to.have.length(2);
    });
  });
});

describe("fixed bounds", () => {
  it("allow 4,096 scopes", async () => {
    const { client, server, api } = await limited();
    for (const index of range(4096)) client.getVariables(`${index}`);
    expect(() => client.newVariables()).to.throw("4097 is over the limit of 4096");
    await api.take();
    const peer = await RawPeer.connect(server.url);
    for (const index of range(4097)) peer.send([type.SCOPE, `:${index}`, true]);
    expectLimit(await peer.goodbye(), "scopes", 4097, 4096);
  });

  it("allow 4,096 classes", async () => {
    const { server, api } = await limited();
    const ofNewClass = (index: number) => remote({ [`method${index}`]() {} });
    await api.take(range(4096).map(ofNewClass));
    expectLimit(await rejection(api.take(ofNewClass(4096))), "classes described", 4097, 4096);
    const peer = await RawPeer.connect(server.url);
    for (const index of range(4097)) peer.send([type.DESCRIBE, 0, `method${index}`]);
    expectLimit(await peer.goodbye(), "classes described", 4097, 4096);
  });

  it("allow 1,024 open streams", async () => {
    const { api } = await limited();
    void api.wait(range(1024).map(() => new ReadableStream()));
    expectLimit(await rejection(api.take(new ReadableStream())), "open streams", 1025, 1024);
  });
});
