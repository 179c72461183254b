import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { expect } from "chai";
import { RMIConfigurationError, RMIIOFailureError, RMIProtocolError, messagePortTransport, pipeline } from "farcall";
import { all, pattern, sha256 } from "../fixtures/calls/service.js";
import { afterTest } from "../support/clean-up.js";
import { startClient } from "../support/connections.js";
import { nextEvent, rejection } from "../support/waiting.js";

function startWorker(port?: any) {
  // A worker does not inherit the loader that runs TypeScript.
  const module = JSON.stringify(new URL("../fixtures/calls/worker.ts", import.meta.url));
  const source = `import("tsx/esm/api").then(({ register }) => (register(), import(${module})))`;
  const worker = new Worker(source, { eval: true, execArgv: [], workerData: { port }, transferList: port && [port] });
  afterTest(() => worker.terminate());
  return worker;
}

describe("messagePortTransport in Node", () => {
  for (const kind of ["the worker itself", "a MessageChannel"]) {
    it(`reaches a worker thread through ${kind}, which ends once the connection closes`, async () => {
      const channel = kind === "a MessageChannel" ? new MessageChannel() : undefined;
      const worker = startWorker(channel?.port2);
      const connection = await startClient(messagePortTransport(channel?.port1 ?? worker));
      const api = connection.root;
      expect(await api.threadId()).to.equal(worker.threadId);
      expect(await (pipeline(api) as any).node().next().info().depth).to.equal(1);
      expect(await all(await api.count(3))).to.deep.equal([0, 1, 2]);
      const bytes = pattern(1_000_000);
      expect(await api.digestFrom(new Blob([]), () => new Blob([bytes]))).to.equal(await sha256(bytes));
      expect(await api.echo(bytes)).to.have.length(1_000_000);
      expect(bytes, "the caller's own bytes are not moved").to.have.length(1_000_000);

      const exited = once(worker, "exit");
      await connection.closeWait();
      expect(await exited).to.deep.equal([0]);
    });

    it(`fails the calls through ${kind} when the worker is terminated`, async () => {
      const channel = kind === "a MessageChannel" ? new MessageChannel() : undefined;
      const worker = startWorker(channel?.port2);
      const connection = await startClient(messagePortTransport(channel?.port1 ?? worker));
      const call = connection.root.slow();
      await worker.terminate();
      expect(await rejection(call)).to.be.instanceOf(RMIIOFailureError);
      expect(connection.state).to.equal("closed");
    });
  }

  it("closes on a message that is not its own", async () => {
    const { port1, port2 } = new MessageChannel();
    const [near] = await Promise.all([port1, port2].map((port) => startClient(messagePortTransport(port))));
    port2.postMessage({ hello: true });
    expect(await nextEvent(near, "close")).to.be.instanceOf(RMIProtocolError);
  });

  it("refuses what is not a port", () => {
    for (const port of [null, undefined, {}]) {
      expect(() => messagePortTransport(port as never)).to.throw(RMIConfigurationError);
    }
  });
});
