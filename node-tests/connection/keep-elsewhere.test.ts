import { expect } from "chai";
import { currentCall, keep, remote, withOptions } from "farcall";
import { connectOverNats, serveOnNats } from "farcall/nats";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { startNats } from "../support/nats.js";
import { released } from "../support/release.js";
import { deferred, rejection, until } from "../support/waiting.js";

/** A service whose instances share only `world`. `library` is the version that serves it. */
function service(library = { remote, currentCall }) {
  const world = { listeners: [] as any[], keys: [] as unknown[], slow: deferred(), hangsIn: 0 };
  const rootFor = (generation: number) => ({
    generation: () => generation,
    slow: () => (world.keys.push("slow"), world.slow.promise),
    board: () =>
      library.remote({
        generation: () => generation,
        book() {
          world.keys.push(library.currentCall()!.key);
          return generation === world.hangsIn ? new Promise(() => {}) : generation;
        },
      }),
    watch: (listener) => void (world.listeners[generation] = listener),
    async *events(after: number) {
      yield after + 1;
      await new Promise(() => {});
    },
  });
  return Object.assign(world, { rootFor });
}

/** Holds an object, a subscription and a stream. The function that it gives shows that all are of that generation. */
async function holdAll(client, world: ReturnType<typeof service>) {
  let cursor = 0;
  const board = await keep(client, () => client.root.board());
  const events = await keep(client, () => client.root.events(cursor));
  await keep(client, () => client.root.watch(() => "heard"));
  const check = async (generation: number) => {
    await until(async () => (await board.generation()) === generation && world.listeners[generation]);
    expect((cursor = (await events.next()).value)).to.equal(generation);
    expect(await world.listeners[generation]()).to.equal("heard");
  };
  await check(1);
  return { board, check };
}

describe("keep", () => {
  it("works against a released server, which is given no key", async () => {
    const world = service(released.farcall);
    const servers = await deployment(
      (generation) => ({ root: world.rootFor(generation), closeTimeout: 5000 }),
      async (options) => {
        const server = await new released.server.RMIServer(options).start();
        afterTest(() => server.closeWait());
        return server;
      },
    );
    const client = await servers.connect();
    const { board, check } = await holdAll(client, world);
    const slow = client.root.slow();
    await until(() => world.keys.length === 1);
    await servers.roll(client);
    expect(await board.generation()).to.equal(2);
    world.slow.resolve("late");
    expect(await slow).to.equal("late");
    await check(2);

    world.hangsIn = 2;
    const booked = withOptions(board, { idempotent: true }).book();
    await until(() => world.keys.length === 2);
    servers.relay.refusing = true;
    servers.relay.cut();
    await servers.up();
    expect([await booked, world.keys]).to.deep.equal([3, ["slow", undefined, undefined]]);
    await check(3);
  });

  it("works over NATS, and moves to another instance while one drains", async () => {
    const world = service();
    const broker = await startNats();
    const serve = async (generation: number) => {
      const instance = await serveOnNats(await broker.connect(), "boards", { root: world.rootFor(generation) });
      afterTest(() => instance.closeWait());
      return instance;
    };
    const first = await serve(1);
    const client = await connectOverNats<any>(await broker.connect(), "boards", { reconnect: { holdCalls: 30_000 } });
    afterTest(() => client.closeWait());
    const { board, check } = await holdAll(client, world);
    const slow = client.root.slow();
    await serve(2);
    first.close();
    await until(async () => (await board.generation()) === 2);
    world.slow.resolve("late");
    expect(await slow).to.equal("late");
    await check(2);
  });

  for (const holdCalls of [0, 30_000]) {
    it(`works through a gateway that relays, when the service behind it restarts (holdCalls: ${holdCalls})`, async () => {
      const world = service();
      const servers = await deployment((generation) => ({ root: world.rootFor(generation) }));
      const link = await servers.connect({ reconnect: { holdCalls } });
      const gateway = await startServer({ root: link.root });
      const page = await startClient(gateway.url, { reconnect: { minDelay: 2 } });
      const bystander = await startClient(gateway.url);
      const errors: unknown[] = [];
      for (const client of [page, bystander]) client.on("error", (error) => errors.push(error));
      bystander.on("state", (state) => errors.push(state));
      await bystander.root.board();
      const { board, check } = await holdAll(page, world);

      await servers.roll(link);
      await check(2);

      world.hangsIn = 2;
      const booked = withOptions(board, { idempotent: true }).book();
      await until(() => world.keys.length === 1);
      servers.crash();
      await servers.up();
      expect(await booked).to.equal(3);
      expect(world.keys[0]).to.be.a("string").and.to.equal(world.keys[1]);
      await check(3);
      expect([await bystander.root.generation(), errors]).to.deep.equal([3, []]);
    });
  }

  it("does not close a gateway's client that cannot have a new session", async () => {
    const world = service();
    const servers = await deployment((generation) => ({ root: world.rootFor(generation) }));
    const link = await servers.connect();
    const gateway = await startServer({ root: link.root });
    const page = await startClient(gateway.url, { reconnect: false });
    const board = await keep(page, () => page.root.board());
    await servers.roll(link);
    expect([await page.root.generation(), page.state]).to.deep.equal([2, "open"]);
    expect((await rejection(board.generation())).outcome).to.equal("not-run");
  });

  it("lets a gateway relay a proxy that it keeps, with no new session for its clients", async () => {
    const world = service();
    const servers = await deployment((generation) => ({ root: world.rootFor(generation) }));
    const link = await servers.connect();
    const kept = await keep(link, () => link.root.board());
    const gateway = await startServer({ root: { board: () => kept } });
    const page = await startClient(gateway.url);
    await keep(page, () => page.root.board());
    const states: unknown[] = [];
    page.on("state", (state) => states.push(state));
    servers.down();
    await until(() => link.state === "reconnecting");
    const generation = (await page.root.board()).generation();
    await servers.up();
    expect([await generation, states]).to.deep.equal([2, []]);
  });
});
