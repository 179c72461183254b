import { expect } from "chai";
import { RMIResourceUnavailableError } from "farcall";
import { afterTest } from "../../support/clean-up.js";
import { overSocket, startClient, startServer, untilEmpty } from "../../support/connections.js";
import { Relay } from "../../support/relay.js";
import { loadRelease } from "../../support/release.js";
import { deferred, until } from "../../support/waiting.js";

const [KiB, MiB] = [2 ** 10, 2 ** 20];
const times = <T>(length: number, make: (index: number) => T) => Array.from({ length }, (_, index) => make(index));

async function* streamOf(...items: unknown[]) {
  yield* items;
}

async function measure(stream: AsyncIterable<{ length: number }>) {
  const lengths: number[] = [];
  for await (const { length } of stream) lengths.push(length);
  return lengths;
}

describe("many streams at once, under the public profile", () => {
  const items = { bytes: new Uint8Array(250_000), text: "x".repeat(250_000) };

  for (const [kind, item] of Object.entries(items)) {
    it(`downloads 100 streams, each with one item of 250 kB of ${kind}`, async () => {
      const { api } = await overSocket({ open: () => streamOf(item) }, { profile: "public" }, { reconnect: false });
      const lengths = await Promise.all(times(100, async () => measure(await api.open())));
      expect(lengths).to.deep.equal(times(100, () => [250_000]));
    });
  }

  for (const [count, item] of [
    [100, new Uint8Array(MiB)],
    [30, "x".repeat(1.9e6)],
  ] as const) {
    it(`leaves capacity for calls beside ${count} uploads of ${item.length} bytes`, async () => {
      const { api, client } = await overSocket({ measure, ping: () => 1 }, { profile: "public" }, { reconnect: false });
      let done = false;
      const uploads = Promise.all(times(count, () => api.measure(streamOf(item)))).finally(() => (done = true));
      uploads.catch(() => {});
      let mostBuffered = 0;
      await until(async () => {
        mostBuffered = Math.max(mostBuffered, client.statistics.bufferedBytes);
        await api.ping();
        return done;
      });
      expect(await uploads).to.deep.equal(times(count, () => [item.length]));
      expect(mostBuffered).to.be.below(4 * MiB);
    });
  }

  it("lets 400 streams of large chunks wait, and be read last to first", async () => {
    const chunk = new Uint8Array(300 * KiB);
    const { api } = await overSocket({ open: () => streamOf(chunk) }, { profile: "public" }, { reconnect: false });
    const streams = await Promise.all(times(400, () => api.open()));
    for (const stream of streams.reverse()) expect(await measure(stream)).to.deep.equal([chunk.length]);
  });

  for (const opening of ["at once", "one after another"]) {
    it(`lets 100 streams of 1 MB of text, opened ${opening}, wait until they are read`, async () => {
      const item = "x".repeat(1e6);
      const { api } = await overSocket({ open: () => streamOf(item) }, { profile: "public" }, { reconnect: false });
      const opened: Promise<any>[] = [];
      while (opened.push(api.open()) < 100) if (opening !== "at once") await opened.at(-1);
      const streams = await Promise.all(opened);
      // A reply comes behind the items that were sent before it.
      for (let round = 0; round < 100; round++) await (await api.open()).return();
      for (const stream of streams.reverse()) expect(await measure(stream)).to.deep.equal([1e6]);
    });
  }

  it("exchanges such streams with a released peer", async () => {
    const { farcall } = await loadRelease("77ddf08");
    const server = await startServer({ root: { echo: (stream) => stream }, profile: "public" });
    const client = await farcall.connect<any>(server.url, { reconnect: false });
    afterTest(() => client.closeWait());
    const streams = await Promise.all(times(12, () => client.root.echo(streamOf("x".repeat(4e5)))));
    for (const stream of streams) expect(await measure(stream)).to.deep.equal([4e5]);
  });

  it("sends a large item beside streams that never pause", async () => {
    async function* endless() {
      for (;;) yield new Uint8Array(60 * KiB);
    }
    const { api } = await overSocket({ endless, large: () => streamOf("x".repeat(1.9e6)) }, { profile: "public" });
    const others = await Promise.all(times(40, () => api.endless()));
    const reading = others.map(measure);
    expect(await measure(await api.large())).to.deep.equal([1.9e6]);
    await Promise.all([...others.map((stream) => stream.return()), ...reading]);
  });

  it("leaves capacity for calls when maxBufferedBytes is small", async () => {
    const limits = { maxBufferedBytes: 32 * KiB, maxMessageBytes: 8 * KiB };
    const { api } = await overSocket({ measure, ping: () => 1 }, { limits });
    let done = false;
    const upload = () => api.measure(streamOf(...times(50, () => "x".repeat(3000))));
    const uploads = Promise.all(times(10, upload)).finally(() => (done = true));
    await until(async () => (await api.ping()) && done);
    expect((await uploads).flat()).to.have.length(500);
  });
});

describe("an item that waits for capacity", () => {
  /** The source yields its item when the link is full, and stays so until the relay is cut. */
  async function stalled(makeItem: () => unknown) {
    const [asked, full, yielded] = [deferred(), deferred(), deferred()];
    async function* open() {
      asked.resolve();
      await full.promise;
      setImmediate(yielded.resolve);
      yield makeItem();
    }
    async function* fill() {
      await asked.promise;
      await muted.promise;
      setImmediate(full.resolve);
      yield* ["x".repeat(2e6)];
    }
    const muted = deferred();
    const server = await startServer({ root: { open, fill }, profile: "public" });
    const relay = await Relay.to(server.port);
    const client = await startClient(relay.url);
    const [stream, filler] = await Promise.all([client.root.open(), client.root.fill()]);
    relay.muted = true;
    muted.resolve();
    await yielded.promise;
    const resume = () => ((relay.muted = false), relay.cut());
    return { server, client, stream, filler, resume };
  }

  it("arrives as it was when it was yielded", async () => {
    const state = { step: 1, padding: new Uint8Array(MiB) };
    const { stream, resume } = await stalled(() => state);
    state.step = 2;
    resume();
    expect((await stream.next()).value.step).to.equal(1);
  });

  it("is charged until its session ends, and what it holds is then closed", async () => {
    const cancelled = deferred();
    const { server } = await stalled(() => [new Uint8Array(MiB), new ReadableStream({ cancel: cancelled.resolve })]);
    expect(server.statistics.heldBytes).to.be.above(2e6 + MiB);
    await server.closeWait();
    await cancelled.promise;
    await until(() => server.statistics.heldBytes === 0);
  });

  it("does not hold the other streams up once its own is stopped", async () => {
    const { server, client, stream, filler, resume } = await stalled(() => new Uint8Array(MiB));
    await stream.return();
    resume();
    expect(await measure(filler)).to.deep.equal([2e6]);
    await untilEmpty([client, ...server.connections]);
  });
});

describe("the parts of a chunk", () => {
  it("are no longer charged once the scope of their stream has closed", async () => {
    const result = deferred();
    const server = await startServer({ root: { upload: (stream) => measure(stream).catch(result.resolve) } });
    const relay = await Relay.to(server.port);
    const client = await startClient(relay.url);
    const idleBytes = server.statistics.heldBytes;
    const scope = client.newVariables();
    relay.bytesPerSecond = 4 * MiB;
    const call = scope.root.upload(streamOf(new Uint8Array(30 * MiB)));
    await until(() => server.statistics.heldBytes > idleBytes + MiB);
    scope.close();
    expect(await result.promise).to.be.instanceOf(RMIResourceUnavailableError);
    await call;
    await until(() => server.statistics.heldBytes < idleBytes + 100_000);
  });
});
