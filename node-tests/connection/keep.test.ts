import { expect } from "chai";
import { Topic, keep, oneWay, release, remote } from "farcall";
import { Board, boards } from "../support/boards.js";
import { tables } from "../support/connections.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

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
    const calls = [kept.add(item), oneWay(kept).add(2), kept.add(3)];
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

  it("does not take a waiting call's hold on a proxy for that of a recipe which only passes it on", async () => {
    const [entered, gate] = [deferred(), deferred()];
    const { world, client, api } = await boards((generation) => ({
      slow: async () => (generation > 1 && (entered.resolve(), await gate.promise), new Board("slow")),
    }));
    const parent = await keep(client, () => api.board("a"));
    const { child } = await keep(client, async () => ({ parent, child: await api.slow() }));
    await world.roll(client);
    await entered.promise;
    const waiting = child.nameOf(parent);
    gate.resolve();
    expect([await waiting, await parent.name()]).to.deep.equal(["a@2", "a@2"]);
  });

  it("does not release a proxy that it only passes on, when it is aborted while a call waits", async () => {
    const { world, client, api } = await boards();
    const board = await keep(client, () => api.board("a"));
    const borrowing = new AbortController();
    await keep(client, () => ({ board }), { signal: borrowing.signal });
    world.down();
    await nextEvent(client, "state");
    const waiting = board.name();
    borrowing.abort();
    await world.up();
    expect([await waiting, await board.name()]).to.deep.equal(["a@2", "a@2"]);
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
});
