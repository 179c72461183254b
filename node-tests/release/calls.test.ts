import { expect } from "chai";
import type { Open } from "../fixtures/calls/stage.js";
import { listen, nats, stageOn, webSockets } from "../fixtures/release/networks.js";
import { bothWays } from "../fixtures/release/versions.js";
import { Relay } from "../support/relay.js";
import { until } from "../support/waiting.js";

const UNREAD_ITEMS = "references in items that are never read are released";

/** What the checks of the first release need of a server. Later releases export that as `serverOptions`. */
const FIRST_OPTIONS = {
  path: "/rpc",
  authenticate(credentials: unknown) {
    if (credentials === "wrong") throw new Error("not you");
  },
};

/**
 * That test stops a stream at its first item, and ends by checking that a hundred were left unread. A server that uses
 * time slices may see the stop sooner, so the test gets its stream only when the source is that far ahead.
 */
function withSourceAhead(open: Open): Open {
  return async (options) => {
    const stage = await open(options);
    const { api } = stage;
    async function nodes() {
      const stream = await api.nodes();
      await until(async () => (await api.produced()) > 100);
      return stream;
    }
    return Object.assign(stage, { api: Object.create(api, { nodes: { value: nodes } }) });
  };
}

for (const [client, server] of bothWays) {
  const { checks, suites } = client.fixtures;
  const root = () => new server.fixtures.Api();
  /** A check that takes addresses opens WebSockets or sends HTTP batches by itself. */
  const takesAddresses = (name: string) => checks[name].length === 3;

  describe(`a ${client.name} client and a ${server.name} server`, () => {
    for (const [over, network] of Object.entries({ WebSockets: webSockets, NATS: nats })) {
      for (const [topic, suite] of Object.entries(suites)) {
        describe(`${topic}, over ${over}`, () => {
          for (const [name, test] of Object.entries(suite)) {
            const open = stageOn(network, client, server);
            it(name, () => test(name === UNREAD_ITEMS ? withSourceAhead(open) : open));
          }
        });
      }

      describe(`the core, over ${over}`, () => {
        const serve = async () => (await network(client, server))({ root });

        // One that takes nothing has no server.
        for (const name of Object.keys(checks).filter((name) => checks[name].length > 0 && !takesAddresses(name))) {
          it(name, async () => {
            const connection = await (await serve()).dialDirectly();
            await checks[name](connection.root, connection, undefined as never);
          });
        }

        it("a resume keeps references, and runs each call and callback once, in order", async () => {
          const site = await serve();
          const connection = await site.dial();
          const api = connection.root;
          const counter = await api.counter();
          let breaks = 0;
          connection.on("state", (state) => state === "reconnecting" && breaks++);
          const calledBack: number[] = [];
          const sums: number[] = [];
          for (let round = 0; round < 3; round++) {
            // Cut from a callback, when both ends have messages under way.
            const note = (n: number) => {
              calledBack.push(n);
              if (n % 100 === 50) site.relay.cut();
            };
            const numbers = Array.from({ length: 100 }, (_, index) => 100 * round + index);
            await Promise.all(numbers.flatMap((n) => [api.add(1).then((sum) => sums.push(sum)), api.apply(note, n)]));
          }
          const expected = Array.from({ length: 300 }, (_, n) => n);
          expect(calledBack).to.deep.equal(expected);
          expect(sums).to.deep.equal(expected.map((n) => n + 1));
          expect([breaks, await counter.next()]).to.deep.equal([3, 1]);
        });
      });
    }

    describe("connecting to a URL", () => {
      for (const name of Object.keys(checks).filter(takesAddresses)) {
        it(name, async () => {
          const { url, port } = await listen(server, { root, ...(server.fixtures.serverOptions ?? FIRST_OPTIONS) });
          const relay = await Relay.to(port);
          relay.cutAfter = () => 8000;
          await using connection = await client.farcall.connect<any>(url, { closeTimeout: 0 });
          await checks[name](connection.root, connection, { url, flakyUrl: `${relay.url}/rpc` });
        });
      }
    });
  });
}
