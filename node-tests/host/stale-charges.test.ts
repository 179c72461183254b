import { expect } from "chai";
import { connect, memoryTransportPair } from "farcall";
import { Acceptor } from "../../src/host/admission/acceptor.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { Relay } from "../support/relay.js";
import { nextEvent, rejection, until } from "../support/waiting.js";

describe("a charge ends with its cause:", () => {
  it("that for a socket's unsent bytes, although the client says nothing more", async () => {
    const heartbeat = { interval: Infinity };
    const acceptor = new Acceptor<undefined>({ root: { ping() {} }, heartbeat }, () => {});
    afterTest(() => acceptor.close());
    const [near, far] = memoryTransportPair();
    let unsent = 0;
    acceptor.accept(Object.defineProperty(far, "bufferedAmount", { get: () => unsent }), undefined);
    const client = await startClient(near, { heartbeat });
    unsent = 1_000_000;
    await client.root.ping();
    expect(acceptor.statistics.heldBytes).to.be.above(900_000);
    unsent = 0;
    await until(() => acceptor.statistics.heldBytes < 100_000, undefined, 10_000);
  });

  describe("that of a session to its address", () => {
    const from = (address: string) => ({ headers: { "x-real-ip": address } });

    async function moveFromOffice(prepare: (url: string) => unknown = () => {}) {
      const server = await startServer({
        clientAddress: ({ headers }) => headers["x-real-ip"] as string,
        limits: { maxConnectionsPerAddress: 1 },
      });
      const relay = await Relay.to(server.port);
      let address = "192.0.2.1";
      const client = await startClient(relay.url, { headers: () => from(address).headers, reconnect: { minDelay: 1 } });
      await prepare(server.url);
      address = "192.0.2.2";
      relay.cut();
      await nextEvent(client, "state", (state) => state === "open");
      return server.url;
    }

    it("moves when it resumes from another", async () => {
      const url = await moveFromOffice();
      await startClient(url, from("192.0.2.1"));
      expect((await rejection(connect(url, from("192.0.2.2")))).message).to.include("maxConnectionsPerAddress");
    });

    it("stays if the other is full, so that moving evades no limit", async () => {
      const url = await moveFromOffice((address) => startClient(address, from("192.0.2.2")));
      expect((await rejection(connect(url, from("192.0.2.1")))).message).to.include("maxConnectionsPerAddress");
    });
  });
});
