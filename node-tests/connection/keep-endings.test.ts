import { expect } from "chai";
import { Topic, keep, release, withOptions } from "farcall";
import { Board, boards } from "../support/boards.js";
import { inMemory } from "../support/connections.js";
import { collectUntil, deferred, nextEvent, rejection, until } from "../support/waiting.js";

describe("a recipe", () => {
  it("ends when its proxies are released or collected, or its signal aborts, and leaves nothing", async () => {
    const { world, client, api } = await boards();
    let runs = 0;
    const recipe = () => (runs++, api.board("a"));
    const controller = new AbortController();
    const held = [await keep(client, recipe), await keep(client, recipe)];
    const aborted = await keep(client, recipe, { signal: controller.signal });
    await world.roll(client);
    await until(() => world.server.statistics.exports === 3);
    release(held[0]);
    held.length = 0;
    controller.abort();
    await collectUntil(() => world.server.statistics.exports === 0);
    await world.roll(client);
    await api.shared();
    expect(runs).to.equal(6);
    expect((await rejection(aborted.name())).code).to.equal("RMI_RESOURCE_UNAVAILABLE");
  });

  it("undoes a run that its signal overtakes", async () => {
    const topic = new Topic();
    const gate = deferred();
    const { client, api } = await boards(() => ({
      watch: (listener) => ((stop) => gate.promise.then(() => stop))(topic.subscribe(listener)),
    }));
    const controller = new AbortController();
    const kept = keep(client, () => api.watch(() => {}), { signal: controller.signal });
    await until(() => topic.size === 1);
    controller.abort(new Error("left"));
    expect((await rejection(kept)).message).to.equal("left");
    gate.resolve();
    await until(() => topic.size === 0);
  });

  it("does not restore access that was withdrawn during the outage", async () => {
    const { world, client, api, errors } = await boards((generation) => ({
      secret() {
        if (generation > 1) throw new Error("not a member");
        return new Board("secret");
      },
    }));
    const heard: any[] = [];
    const board = await keep(client, () => api.secret(), { onError: (error) => heard.push(error) });
    const unheard = await keep(client, () => api.secret());
    world.down();
    await nextEvent(client, "state");
    const held = board.name();
    await world.up();
    for (const call of [held, board.name(), unheard.name()]) {
      expect((await rejection(call)).cause.message).to.equal("not a member");
    }
    expect([heard, errors].map((list) => list.map(({ message }) => message))).to.deep.equal([
      ["not a member"],
      ["not a member"],
    ]);
  });

  it("kills a proxy whose place is empty in the new result", async () => {
    const { world, client, api } = await boards((generation) => ({
      list: () => (generation > 1 ? [new Board("a")] : [new Board("a"), new Board("b")]),
    }));
    const [a, b] = await keep(client, () => api.list());
    await world.roll(client);
    expect(await a.name()).to.equal("a");
    expect((await rejection(b.name())).message).to.include("no such object in that place");
  });

  it("runs again when a later run loses its session too", async () => {
    const entered = deferred();
    const { world, client, api, errors } = await boards((generation) => ({
      open: () => (generation === 2 ? (entered.resolve(), new Promise(() => {})) : new Board(`${generation}`)),
    }));
    const board = await keep(client, () => api.open());
    await world.roll(client);
    await entered.promise;
    const name = board.name();
    world.crash();
    await world.up();
    expect(await name).to.equal("3");
    expect(errors.map(({ code }) => code)).to.deep.equal(["RMI_IO_FAILURE"]);
  });

  it("runs again if a draining server answered its first run", async () => {
    const [entered, gate, finished] = [deferred(), deferred(), deferred()];
    const { world, client, api } = await boards((generation) => ({
      callBack: (callback: () => unknown) => callback(),
      late: async () => (await gate.promise, new Board(`late@${generation}`)),
    }));
    await keep(client, () => {});
    // While a callback runs, calls still go to the server that waits for it.
    const call = api.callBack(() => (entered.resolve(), finished.promise));
    await entered.promise;
    world.down();
    await nextEvent(client, "state");
    const board = keep(client, () => api.late());
    await Promise.all([nextEvent(client, "session"), world.up()]);
    gate.resolve();
    finished.resolve();
    await call;
    expect(await (await board).name()).to.equal("late@2");
  });

  it("waits for a session for its first run, but not for ever", async () => {
    const { world, client, api } = await boards(undefined, { reconnect: { resumeWindow: 300 } });
    world.down();
    await nextEvent(client, "state");
    expect((await rejection(keep(client, () => api.board("a")))).code).to.equal("RMI_IO_FAILURE");
    await world.up();
    await nextEvent(client, "session");

    const patient = await world.connect();
    world.down();
    await nextEvent(patient, "state");
    const kept = keep(patient, () => patient.root.board("b"));
    await world.up();
    expect(await (await kept).name()).to.equal("b@3");
  });

  it("lets its first run finish once a session has come", async () => {
    const [entered, gate] = [deferred(), deferred()];
    const { world, client, api } = await boards(
      () => ({ slow: async () => (entered.resolve(), await gate.promise, new Board("slow")) }),
      { reconnect: { holdCalls: 1000 } },
    );
    const earlier = world.server;
    await world.up();
    world.relay.refusing = true;
    earlier.close();
    await nextEvent(client, "state");
    const kept = keep(client, () => api.slow());
    world.relay.refusing = false;
    await entered.promise;
    // It started later than the recipe's patience, and is as long.
    await rejection(withOptions(api, { timeout: 1000 }).slow());
    gate.resolve();
    expect(await (await kept).name()).to.equal("slow");
  });

  for (const when of ["at once", "after an await"]) {
    it(`fails a recipe that waits for its own result ${when}`, async () => {
      const { world, client, api } = await boards(undefined, { reconnect: { holdCalls: 300 } });
      const failure = deferred();
      let board;
      const recipe = async () => {
        if (when !== "at once") await api.shared();
        await board?.name();
        return api.board("a");
      };
      board = await keep(client, recipe, { onError: failure.resolve });
      await world.roll(client);
      expect((await failure.promise).message).to.match(/its own result|waiting for this very call/);
    });
  }

  it("ends with its connection, whose waiting calls and streams fail", async () => {
    const { world, client, api } = await boards(() => ({ events: () => new ReadableStream() }));
    const board = await keep(client, () => api.board("a"));
    const reader = (await keep(client, () => api.events())).getReader();
    world.down();
    await nextEvent(client, "state");
    const waiting = [board.name(), reader.read()].map(rejection);
    client.close();
    for (const error of await Promise.all(waiting)) expect(error.code).to.equal("RMI_RESOURCE_UNAVAILABLE");
    expect((await rejection(keep(client, () => 1))).code).to.equal("RMI_RESOURCE_UNAVAILABLE");
  });

  it("just runs its recipe where there can be no other session", async () => {
    const { client, api } = await inMemory({ board: () => new Board("a") });
    expect(await (await keep(client, () => api.board())).name()).to.equal("a");
    expect((await rejection(keep(client, () => Promise.reject(new Error("no"))))).message).to.equal("no");
    expect((await rejection(keep(api, () => 1))).code).to.equal("RMI_CONFIGURATION");
  });
});
