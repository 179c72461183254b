import { spawn } from "node:child_process";
import { text } from "node:stream/consumers";
import { expect } from "chai";
import { startClient, startServer } from "../../support/connections.js";
import { Relay } from "../../support/relay.js";
import { deferred } from "../../support/waiting.js";

describe("a Node stream that cannot be read at once", () => {
  it("keeps the output of a child process that exits while the link is full", async () => {
    const [started, muted, exited] = [deferred(), deferred(), deferred()];
    async function run() {
      started.resolve();
      await muted.promise;
      return [new Uint8Array(2000), spawn("echo", ["hello"]).on("exit", () => setImmediate(exited.resolve)).stdout];
    }
    const server = await startServer({ root: { run }, limits: { maxBufferedBytes: 1024 } });
    const relay = await Relay.to(server.port);
    const call = (await startClient(relay.url)).root.run();
    await started.promise;
    relay.muted = true;
    muted.resolve();
    await exited.promise;
    relay.cut();
    relay.muted = false;
    expect(await text((await call)[1])).to.equal("hello\n");
  });
});
