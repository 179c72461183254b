import { once } from "node:events";
import { connect } from "node:net";
import { expect } from "chai";
import { currentCall } from "farcall";
import { afterTest } from "../support/clean-up.js";
import { startServer } from "../support/connections.js";
import { serverKinds, startJsonServer } from "../support/json-calls.js";
import { deferred, until } from "../support/waiting.js";

for (const kind of serverKinds) {
  describe(`plain JSON at the edges, on an ${kind}`, () => {
    it("charges the finished part of a result while another part is awaited", async () => {
      const later = deferred<number>();
      const rows = () => ({ rows: Array(5).fill(new Uint8Array(1e6)), later: later.promise });
      const { server, call } = await startJsonServer(kind, { root: { rows } });
      const answer = call("rows");
      await until(() => server.statistics.heldBytes > 6e6);
      later.resolve(1);
      expect((await answer)[1].later).to.equal(1);
      await until(() => server.statistics.heldBytes === 0);
    });

    it("reads a blob once, however often a result has it", async () => {
      const { arrayBuffer } = Blob.prototype;
      let reads = 0;
      Blob.prototype.arrayBuffer = function () {
        return (reads++, arrayBuffer.call(this));
      };
      afterTest(() => (Blob.prototype.arrayBuffer = arrayBuffer));
      const { call } = await startJsonServer(kind, { root: { blobs: (n) => Array(n).fill(new Blob(["a"])) } });
      await call("blobs", "[1]");
      const forOne = reads;
      expect(await call("blobs", "[50]")).to.deep.equal([200, Array(50).fill("YQ==")]);
      expect(reads).to.equal(2 * forOne);
    });

    it("keeps a body's control characters out of the errors that it reports", async () => {
      const messages: string[] = [];
      const { call } = await startJsonServer(kind, { root: { f() {} }, onError: (e) => messages.push(e.message) });
      for (const body of ["\u001b[2J\nx", '{"a":\n1}']) expect((await call("f", body))[0]).to.equal(400);
      expect(messages).to.have.length(2);
      for (const character of ["\u001b", "\n"]) expect(messages.join()).to.not.include(character);
    });

    it("says 413, and not to try again, for more arguments than a call can have", async () => {
      const { call } = await startJsonServer(kind, { root: { f() {} } });
      expect((await call("f", JSON.stringify(Array(40_000).fill(0))))[0]).to.equal(413);
    });

    it("blocks an address that sends wrong tokens", async () => {
      const limits = { maxRefusalsPerAddress: 2 };
      const { call } = await startJsonServer(kind, {
        root: { f() {} },
        limits,
        profile: "public",
        authenticate: () => null,
      });
      const statuses: number[] = [];
      for (const guess of "abc")
        statuses.push((await call("f", "", { headers: { authorization: `Bearer ${guess}` } }))[0]);
      expect(statuses).to.deep.equal([401, 401, 429]);
    });
  });
}

describe("an RMIServer", () => {
  it("frees a JSON response that nobody reads, though its session ended first", async () => {
    const returned = deferred();
    const bye = () => (currentCall()!.connection.close(), returned.resolve(), Array(10).fill("é".repeat(1e6)));
    const server = await startServer({ root: { bye }, httpJson: true, connectionTimeout: 1000 });
    const socket = connect(server.port, "127.0.0.1").on("error", () => {});
    afterTest(() => socket.destroy());
    socket.pause().write("POST /bye HTTP/1.1\r\nhost: x\r\ncontent-type: application/json\r\n\r\n");
    await once(socket, "readable");
    await until(() => server.statistics.heldBytes === 0);
  });

  it("states its keepAliveTimeout to the client", async () => {
    const server = await startServer({ root: { f() {} }, httpJson: true, keepAliveTimeout: 75_000 });
    const { headers } = await fetch(`http://127.0.0.1:${server.port}/openapi.json`);
    expect(headers.get("keep-alive")).to.equal("timeout=75");
  });
});
