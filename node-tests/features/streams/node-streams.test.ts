import { createReadStream } from "node:fs";
import { readFile } from "node:fs/promises";
import { PassThrough, Readable, Writable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { inspect } from "node:util";
import { expect } from "chai";
import { RMILimitError, pipeline } from "farcall";
import { Service, all } from "../../fixtures/calls/service.js";
import { overSocket, startClient, startServer, untilEmpty } from "../../support/connections.js";
import { Relay } from "../../support/relay.js";
import { deferred, rejection, until } from "../../support/waiting.js";

const thisFile = new URL(import.meta.url);

describe("live values in Node", () => {
  it("sends a Node stream as an async iterable, and writes to one through toWeb", async () => {
    const through = new PassThrough();
    const { api } = await overSocket({ read: () => createReadStream(thisFile), write: () => Writable.toWeb(through) });
    const copied = buffer(through);
    await (Readable.toWeb(Readable.from(await api.read())) as ReadableStream).pipeTo(await api.write());
    expect(await copied).to.deep.equal(await readFile(thisFile));
  });

  it("destroys a Node stream that is silent when its consumer stops", async () => {
    const silent = new PassThrough();
    const { api } = await overSocket({ read: () => silent });
    await (await api.read()).return();
    await until(() => silent.destroyed);
  });

  it("delivers the error of a Node stream that fails before its first read", async () => {
    const [started, gate, failed] = [deferred(), deferred(), deferred()];
    const read = async () => {
      started.resolve();
      await gate.promise;
      // The link is past its limit after this, so the stream is not read until the resume.
      return [new Uint8Array(2000), createReadStream("/no/such/file").on("close", failed.resolve)];
    };
    const server = await startServer({ root: { read }, limits: { maxBufferedBytes: 1024 } });
    const relay = await Relay.to(server.port);
    const call = (await startClient(relay.url)).root.read();
    await started.promise;
    relay.muted = true;
    gate.resolve();
    await failed.promise;
    relay.cut();
    relay.muted = false;
    expect(await rejection(all((await call)[1]))).to.include({ code: "ENOENT" });
  });

  it("sends each item before a source that computes goes on to the next", async () => {
    const framesSent: number[] = [];
    async function* progress() {
      for (let step = 0; step < 20; step++) {
        framesSent.push(served.statistics.framesSent);
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3);
        yield step;
      }
    }
    const { api, served } = await overSocket({ progress });
    await all(await api.progress());
    expect(new Set(framesSent).size).to.equal(20);
  });

  it("grows the window on a long link", async () => {
    const service = new Service();
    const relay = await Relay.to((await startServer({ root: service })).port);
    const { root } = await startClient(relay.url);
    relay.delay = 25;
    const items = await root.endless(64 * 1024);
    for (let read = 1; service.produced() - read < 16; read++) {
      expect(read, "chunks read, and never a mebibyte on its way").to.be.below(500);
      await items.next();
    }
  });

  it("passes a stream's errors through mapError", async () => {
    const { api } = await overSocket(new Service(), { mapError: () => new Error("hidden") });
    expect(await rejection(all(await api.count(1, "throw")))).to.include({ message: "hidden" });
  });

  it("relays a stream to a third party, with its backpressure and its cancellation", async () => {
    const service = new Service();
    const middle = await overSocket(service);
    const { api, client, served } = await overSocket(middle.api);
    const items = await api.endless();
    await until(() => service.produced() > 100);
    for (let trip = 0; trip < 5; trip++) await api.echo();
    expect(service.produced()).to.be.below(400);
    await items.return();
    await until(() => service.events().includes("finally"));
    await untilEmpty([client, served, middle.client, middle.served]);
  });

  it("fails only the call that would open a 1,025th stream, and recovers once they are dropped", async () => {
    const { api } = await overSocket(new Service());
    const streams = await Promise.all(Array.from({ length: 1024 }, () => api.gated()));
    expect(await rejection(api.gated()))
      .to.be.instanceOf(RMILimitError)
      .and.include({ outcome: "ran" });
    streams.length = 0;
    // With no forced collection.
    await until(() => api.gated().catch(() => false));
  });

  it("sends nothing when a pending result is inspected", async () => {
    const { api, client } = await overSocket(new Service());
    const pending = (pipeline(api) as any).node();
    for (const showProxy of [false, true]) inspect([pending, pending.info], { showProxy, showHidden: true, depth: 9 });
    expect(client.statistics.pendingCalls).to.equal(1);
    await pending;
  });
});
