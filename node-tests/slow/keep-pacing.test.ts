// After a deploy, the library itself starts every keep function and every held call. That must fit the server's limits.
import { setTimeout } from "node:timers/promises";
import { expect } from "chai";
import { Topic, keep, remote } from "farcall";
import { afterTest } from "../support/clean-up.js";
import { deployment } from "../support/deploys.js";
import { publicDeployment } from "../support/public-deploys.js";
import { loadRelease } from "../support/release.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

const times = <T>(count: number, make: (index: number) => T) =>
  Array.from({ length: count }, (_, index) => make(index));

describe("after a deploy, with no limit error,", () => {
  const cases = {
    "1,200 keep functions": { count: 1200 },
    "40 keep functions, at 20 calls a second,": { count: 40, limits: { maxCallsPerSecond: 20 } },
    "12 keep functions with results of 1 MB": { count: 12, bytes: 1_000_000 },
    "30 keep functions of 100 calls each": { count: 30, calls: 100 },
    "1,200 context variables": { count: 1200, variables: true },
  };

  for (const [name, { count, limits, bytes = 0, calls = 1, variables }] of Object.entries<any>(cases)) {
    it(`${name} come back`, async () => {
      const { world, client, api, expectNoTrouble } = await publicDeployment((generation) => {
        const object = () => remote({ generation: () => generation });
        const open = async () => (
          generation > 1 && (await setTimeout(10)),
          { object: object(), data: new Uint8Array(bytes) }
        );
        return {
          root: { open },
          limits: generation > 1 ? limits : undefined,
          setupConnection: (connection) =>
            void times(variables ? count : 0, (n) => connection.putContextVariable(`v${n}`, object())),
        };
      });
      let runs = 0;
      const run = async () => {
        const [{ object }] = await Promise.all(times(calls, () => api.open()));
        runs++;
        return object;
      };
      const kept: any[] = [];
      for (let n = 0; n < count; n++)
        kept.push(await (variables ? client.getRemoteContextVariable(`v${n}`) : keep(client, run)));
      await world.roll(client);
      expect([await kept[0].generation(), await kept.at(-1).generation()]).to.deep.equal([2, 2]);
      await until(() => variables || runs === 2 * count);
      expectNoTrouble();
    });
  }

  it("a subscription comes back beside three held calls of 1.5 MB", async () => {
    const topic = new Topic<number>();
    const { world, client, api, outage, expectNoTrouble } = await publicDeployment(() => ({
      root: { watch: (listener) => topic.subscribe(listener), upload: (bytes) => topic.publish(bytes.length) },
    }));
    const sizes: number[] = [];
    await keep(client, () => api.watch((size) => void sizes.push(size)));
    await outage();
    const uploads = times(3, () => api.upload(new Uint8Array(1_500_000)));
    await world.up();
    await Promise.all(uploads);
    await until(() => sizes.length === 3);
    expectNoTrouble();
  });

  const heldCases = {
    "the rate": { count: 35, limits: { maxCallsPerSecond: 20 } },
    "the pending calls": { count: 200, limits: { maxPendingCalls: 10 } },
    "the memory of arguments": { count: 100, rows: 2000, limits: { maxBufferedBytes: 500_000 } },
  };

  for (const [name, { count, limits, rows = 0 }] of Object.entries<any>(heldCases)) {
    it(`held calls leave in order, within a new server's limit on ${name}`, async () => {
      const log: number[] = [];
      const add = (n: number) => (log.push(n), setTimeout(10));
      const { world, api, outage, expectNoTrouble } = await publicDeployment((generation) => ({
        root: { add },
        limits: generation > 1 ? limits : undefined,
      }));
      await outage();
      const calls = times(count, (n) =>
        api.add(
          n,
          times(rows, (id) => ({ id })),
        ),
      );
      await world.up();
      await until(() => log.length > 0);
      await Promise.all([...calls, api.add(count)]);
      expect(log).to.deep.equal(times(count + 1, (n) => n));
      expectNoTrouble();
    });
  }

  it("a call that waits for capacity outlasts holdCalls", async () => {
    const log: number[] = [];
    const gate = deferred();
    const { world, client, api, expectNoTrouble } = await publicDeployment(
      (generation) => ({
        root: { add: (n: number) => (log.push(n), gate.promise) },
        limits: generation > 1 ? { maxPendingCalls: 2 } : undefined,
      }),
      { reconnect: { holdCalls: 1500 } },
    );
    const calls: unknown[] = [];
    client.on("state", (state) => state === "reconnecting" && calls.push(...times(5, (n) => api.add(n))));
    await world.roll(client);
    await setTimeout(1600);
    gate.resolve();
    await Promise.all(calls);
    expect(log).to.deep.equal([0, 1, 2, 3, 4]);
    expectNoTrouble();
  });
});

describe("a released server, which does not state its rate limit,", () => {
  it("gets every keep function in the end", async () => {
    const { RMIServer } = (await loadRelease("77ddf08")).server;
    const subscribed = new Set<number>();
    const world = await deployment(
      (generation) => ({
        profile: "public",
        root: { watch: (n: number) => generation > 1 && subscribed.add(n).size },
        limits: generation > 1 ? { maxCallsPerSecond: 20 } : undefined,
      }),
      async (options) => {
        const server = await new RMIServer(options).start();
        afterTest(() => server.closeWait());
        return server;
      },
    );
    const client = await world.connect();
    const errors: unknown[] = [];
    client.on("error", (error) => errors.push(error));
    await Promise.all(times(40, (n) => keep(client, () => client.root.watch(n))));
    await world.roll(client);
    await until(() => subscribed.size === 40 || errors.length > 0);
    expect(errors).to.deep.equal([]);
  });
});

describe("a client whose next attempt is far off", () => {
  /** After a few refused attempts, the next one would come after the calls have expired. */
  async function backedOff(holdCalls: number, how: "down" | "crash") {
    const reconnect = { holdCalls, minDelay: 1, maxDelay: 600_000 };
    const { world, client, api } = await publicDeployment(() => ({ root: { say: () => "said" } }), { reconnect });
    world[how]();
    await nextEvent(client, "state");
    const attempted = async () => {
      const { accepted } = world.relay;
      await until(
        () => world.relay.accepted > accepted,
        () => client.endpoint.driver.dialNow!(),
      );
    };
    for (let failures = 0; failures < 25; failures++) await attempted();
    return { world, client, api };
  }

  for (const how of ["down", "crash"] as const) {
    it(`tries sooner while a call waits (${how})`, async () => {
      const { world, api } = await backedOff(30_000, how);
      const said = api.say();
      await world.up();
      expect(await said).to.equal("said");
    });
  }

  it("tries sooner while the first run of a keep function waits", async () => {
    const { world, client, api } = await backedOff(30_000, "down");
    const said = keep(client, () => api.say());
    await world.up();
    expect(await said).to.equal("said");
  });

  it("tries once more just before a call expires, and then backs off again", async () => {
    const { world, api } = await backedOff(900, "down");
    await setTimeout(50);
    const before = world.relay.accepted;
    expect((await rejection(api.say())).code).to.equal("RMI_IO_FAILURE");
    await until(() => world.relay.accepted > before);
    await setTimeout(2100);
    expect(world.relay.accepted).to.equal(before + 1);
  });
});
