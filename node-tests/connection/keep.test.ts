import { expect } from "chai";
import * as farcall from "farcall";
import { RMIIdempotent, RMIKeep, RMIStub, RemoteObject, Topic, declared, keep, release, remote } from "farcall";
import { inMemory, tables } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { collectUntil, deferred, nextEvent, rejection, until } from "../support/waiting.js";

class Board extends RemoteObject {
  constructor(readonly label: string) {
    super();
  }
  name() {
    return this.label;
  }
  card(id: string) {
    return new Board(`${this.label}/${id}`);
  }
  nameOf(other: Board) {
    return other.label;
  }
}

async function boards(extra: (generation: number) => object = () => ({}), options = {}) {
  const world = await deployment((generation) => {
    const shared = new Board(`shared@${generation}`);
    const root = { board: (id: string) => new Board(`${id}@${generation}`), shared: () => shared };
    return { root: { ...root, ...extra(generation) } };
  });
  const client = await world.connect(options);
  const errors: any[] = [];
  client.on("error", (error) => errors.push(error));
  return { world, client, api: client.root, errors };
}

describe("keep", () => {
  it("binds the proxies of the first result, at any depth, to those at the same place in the next", async () => {
    const { world, client, api } = await boards();
    class Model {
      constructor(readonly board) {}
    }
    const kept = await keep(client, async () => ({
      list: [await api.board("a")],
      map: new Map([["key", new Model(await api.board("b"))]]),
      set: new Set([await api.board("c")]),
    }));
    const proxies = [kept.list[0], kept.map.get("key")!.board, ...kept.set];
    for (const generation of [2, 3, 4]) {
      await world.roll(client);
      const names = await Promise.all(proxies.map((proxy) => proxy.name()));
      expect(names).to.deep.equal(["a", "b", "c"].map((id) => `${id}@${generation}`));
    }
    expect(tables(client)).to.deep.equal([0, 3]);
  });

  it("lets a recipe use kept proxies, and runs independent recipes side by side", async () => {
    const slow = deferred();
    const { world, client, api } = await boards((generation) => ({
      slow: async () => (generation > 1 && (await slow.promise), new Board(`slow@${generation}`)),
    }));
    const parent = await keep(client, () => api.slow());
    const child = await keep(client, () => parent.card("x"));
    const other = await keep(client, () => api.board("other"));
    await world.roll(client);
    const [name, asArgument] = [child.name(), other.nameOf(child)];
    expect(await other.name()).to.equal("other@2");
    slow.resolve();
    expect([await name, await asArgument]).to.deep.equal(["slow@2/x", "slow@2/x"]);
  });

  it("holds calls on kept proxies through an outage, in order, without holdCalls", async () => {
    const log: unknown[] = [];
    const { world, client, api } = await boards(() => ({ log: () => remote({ add: (item) => log.push(item) }) }));
    const kept = await keep(client, () => api.log());
    world.down();
    await nextEvent(client, "state");
    const item = { n: 1 };
    const calls = [kept.add(item), farcall.oneWay(kept).add(2), kept.add(3)];
    item.n = 99;
    release(kept);
    expect((await rejection(api.board("a"))).outcome).to.equal("not-run");
    await world.up();
    await Promise.all(calls);
    expect(log).to.deep.equal([{ n: 1 }, 2, 3]);
    await until(() => world.server.statistics.exports === 0);
  });

  it("keeps one proxy for two recipes, until both have let go", async () => {
    const { world, client, api } = await boards();
    const first = new AbortController();
    const a = await keep(client, () => api.shared(), { signal: first.signal });
    const b = await keep(client, () => api.shared());
    const borrowing = new AbortController();
    await keep(client, () => ({ b }), { signal: borrowing.signal });
    expect(a).to.equal(b);
    for (const generation of [2, 3]) {
      await world.roll(client);
      expect(await b.name()).to.equal(`shared@${generation}`);
    }
    first.abort();
    await world.roll(client);
    expect(await b.name()).to.equal("shared@4");
    borrowing.abort();
    expect(await b.name()).to.equal("shared@4");
    release(b);
    await until(() => world.server.statistics.exports === 0);
  });

  it("subscribes again, leaves a draining server, and ends with the unsubscribe", async () => {
    const topics: Topic<string>[] = [];
    const running = deferred();
    const { world, client, api, errors } = await boards((generation) => ({
      watch: (listener) => (topics[generation] ??= new Topic()).subscribe(listener),
      slow: () => running.promise,
    }));
    const heard: string[] = [];
    const stop = await keep(client, () => api.watch((text) => heard.push(text)));
    const slow = api.slow();
    await world.roll(client);
    await until(() => topics[2]?.size === 1 && topics[1].size === 0);
    topics[2].publish("second");
    running.resolve("done");
    expect(await slow).to.equal("done");
    await stop();
    expect([heard, topics[2].size]).to.deep.equal([["second"], 0]);
    await world.roll(client);
    await api.board("a");
    expect([topics[3], errors]).to.deep.equal([undefined, []]);
  });

  it("can be unsubscribed during an outage", async () => {
    let watches = 0;
    const { world, client, api } = await boards(() => ({ watch: () => (watches++, () => {}) }));
    const stop = await keep(client, () => api.watch());
    world.down();
    await nextEvent(client, "state");
    await stop();
    await world.up();
    await nextEvent(client, "session");
    await api.board("a");
    expect(watches).to.equal(1);
  });

  for (const kind of ["an iterable", "a ReadableStream"]) {
    it(`goes on with ${kind} once all that arrived is taken, with no gap and no repeat`, async () => {
      const asked: number[] = [];
      const { world, client, api } = await boards(() => ({
        events(after: number) {
          asked.push(after);
          const items = (async function* () {
            for (let id = after + 1; id <= Math.min(after + 3, 8); id++) yield id;
            if (after + 3 < 8) await new Promise(() => {});
          })();
          return kind === "an iterable" ? items : (ReadableStream as any).from(items);
        },
      }));
      let last = 0;
      const events = await keep(client, () => api.events(last));
      expect(events instanceof ReadableStream).to.equal(kind !== "an iterable");
      const seen: number[] = [];
      for await (const id of events) {
        seen.push((last = id));
        if (id !== 1 && id !== 4) continue;
        await api.board("after the items");
        await world.roll(client);
        await api.board("after the recipes");
        expect(asked).to.have.length(id === 1 ? 1 : 2);
      }
      expect([seen, asked]).to.deep.equal([
        [1, 2, 3, 4, 5, 6, 7, 8],
        [0, 3, 6],
      ]);
    });
  }

  it("goes on with a stream inside the result", async () => {
    const { world, client, api } = await boards((generation) => ({
      open: () => ({
        events: (async function* () {
          yield generation;
          await new Promise(() => {});
        })(),
      }),
    }));
    const { events } = await keep(client, () => api.open());
    expect((await events.next()).value).to.equal(1);
    const next = events.next();
    await world.roll(client);
    expect((await next).value).to.equal(2);
    await events.return();
    await until(() => client.statistics.liveValues === 0);
  });

  it("passes a stream's own error on, and ends", async () => {
    const { client, api } = await boards(() => ({
      async *events() {
        yield 1;
        throw new RangeError("no more");
      },
    }));
    const events = await keep(client, () => api.events());
    await events.next();
    expect(await rejection(events.next())).to.be.instanceOf(RangeError);
    expect((await events.next()).done).to.equal(true);
  });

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

describe("@RMIKeep and @RMIIdempotent", () => {
  @RMIStub("keep.Rooms")
  class Rooms {
    @RMIKeep() open(filter: { id: string }): Board {
      return declared(filter);
    }
    @RMIKeep() watch(listener: () => void, signal?: AbortSignal): () => void {
      return declared(listener, signal);
    }
    @RMIIdempotent() book(): string | undefined {
      return declared();
    }
  }

  async function rooms() {
    const watches: number[] = [];
    const keys: unknown[] = [];
    const world = await deployment((generation) => ({
      root: new (class extends Rooms {
        override open({ id }) {
          return new Board(`${id}@${generation}`);
        }
        override watch() {
          watches.push(generation);
          return () => {};
        }
        override book() {
          keys.push(farcall.currentCall()!.key);
          return generation === 1 ? (new Promise(() => {}) as never) : "booked";
        }
      })(),
    }));
    const client = await world.connect({ stub: Rooms });
    return { world, client, api: client.root, watches, keys };
  }

  it("keeps each call, with the arguments as they were", async () => {
    const { world, client, api } = await rooms();
    const filter = { id: "a" };
    const controller = new AbortController();
    const board = await farcall.withOptions(api, { signal: controller.signal }).open(filter);
    const name = await farcall
      .pipeline(api as Rooms)
      .open({ id: "b" })
      .name();
    filter.id = "changed";
    controller.abort();
    await world.roll(client);
    expect([name, await board.name()]).to.deep.equal(["b@1", "a@2"]);
  });

  it("ends when a signal among the arguments aborts, and does not multiply inside a recipe", async () => {
    const { world, client, api, watches } = await rooms();
    const controller = new AbortController();
    await api.watch(() => {}, controller.signal);
    controller.abort();
    await keep(client, () => api.watch(() => {}).then(() => {}));
    await keep(client, async () => (await api.open({ id: "a" }), api.watch(() => {})));
    for (const generation of [2, 3, 4]) {
      await world.roll(client);
      await until(() => watches.filter((each) => each === generation).length >= 2);
      await api.open({ id: "after the recipes" });
    }
    expect(watches).to.deep.equal([1, 1, 1, 2, 2, 3, 3, 4, 4]);
  });

  it("refuses a stream, which it could not send again", async () => {
    const { api } = await rooms();
    expect((await rejection(api.open({ id: new ReadableStream() }))).message).to.include("cannot send a stream again");
  });

  it("sends an idempotent method's call again, with the same key", async () => {
    const { world, api, keys } = await rooms();
    const booked = api.book();
    await until(() => keys.length === 1);
    world.crash();
    await world.up();
    expect(await booked).to.equal("booked");
    expect(keys[0])
      .to.match(/^[\da-f]{32}$/)
      .and.to.equal(keys[1]);
  });
});
