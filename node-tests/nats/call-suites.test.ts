import { expect } from "chai";
import { RemoteObject, onUnreferenced } from "farcall";
import { Service } from "../fixtures/calls/service.js";
import { Stage, type Open } from "../fixtures/calls/stage.js";
import { suites } from "../fixtures/calls/suites.js";
import { overSocket, untilEmpty } from "../support/connections.js";
import { overNats, startNats, startNatsClient, startService } from "../support/nats.js";
import { Relay } from "../support/relay.js";
import { collect, collectUntil, until } from "../support/waiting.js";

/** The network that these suites cut is the one between the client and the broker. */
const openOverNats: Open = async (options = {}) => {
  const broker = await startNats();
  const relay = await Relay.to(broker.port);
  const direct = await broker.connect();
  const root = new Service();
  await startService(direct, "control", { root });
  await startService(direct, "test", {
    closeTimeout: 0,
    probeInterval: 50,
    ...(options as object),
    root,
    setupConnection: (connection) => void (root.connection = connection),
    onError: (error) => root._report(error),
  });
  const control = await startNatsClient(direct, "control", { closeTimeout: 0 });
  const relayed = await broker.connect({ servers: new URL(relay.url).host });
  const reconnect = { minDelay: 5, maxDelay: 20 };
  return new Stage(await startNatsClient(relayed, "test", { closeTimeout: 0, reconnect, ...options }), control.root, {
    async cut() {
      relay.cut();
      // The suites expect both ends to know at once that a session is over, but a broker tells the service nothing.
      if (options.reconnect === false) await until(() => root.connection.state === "closed");
    },
    offline: (value) => (relay.refusing = value) && relay.cut(),
  });
};

for (const [topic, suite] of Object.entries(suites)) {
  describe(`${topic}, over NATS`, () => {
    for (const [name, test] of Object.entries(suite)) it(name, () => test(openOverNats));
  });
}

describe("references, over NATS", () => {
  it("nest callbacks, and come home as their originals", async () => {
    const countDown = async (left, other) => (left === 0 ? 0 : 1 + (await other(left - 1, countDown)));
    const { api } = await overNats({ countDown, echo: (value) => value });
    expect(await api.countDown(50, countDown)).to.equal(50);
    expect(await api.echo(countDown)).to.equal(countDown);
  });

  it("are freed by the collector two hops away, in both directions", async () => {
    let freed = 0;
    class Thing extends RemoteObject {
      name() {
        return "thing";
      }
      [onUnreferenced]() {
        freed++;
      }
    }
    const service = await overNats({ make: (_callback) => new Thing() });
    const gateway = await overSocket(service.api);
    const held = [await gateway.api.make(() => {})];
    await collect();
    expect([await held[0].name(), freed]).to.deep.equal(["thing", 0]);
    held.length = 0;
    await untilEmpty([gateway.client, gateway.served, service.client, service.served], collectUntil);
    expect(freed).to.equal(1);
  });
});
