// `mutate`: no snapshot shows a change twice, or loses it.
import { AsyncLocalStorage } from "node:async_hooks";
import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import { Topic } from "farcall";
import { live } from "farcall/live";
import { startClient, startServer } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { watch, type Watched } from "../support/live.js";
import { deferred, rejection, until } from "../support/waiting.js";

const append = (item: string) => (list: string[]) => [...list, item];
/** What the store has shown, without repeats. */
const shown = (store: Watched) =>
  store
    .values()
    .map((list) => list.join(""))
    .filter((text, index, all) => text !== all[index - 1]);
const settled = (store: Watched) => store.until(({ pending }) => !pending);

/** A list in this process, whose reads can be made to fail. */
async function localList() {
  const database = { list: ["a"], error: undefined as unknown, reads: 0 };
  const value = live(() => {
    database.reads++;
    if (database.error) throw database.error;
    return database.list;
  });
  const store = watch(undefined, () => value);
  await store.loaded();
  const write = (item: string) => (database.list.push(item), value.refresh(), item);
  return { database, value, store, write };
}

describe("mutating a live value", () => {
  it("shows updates at once, makes the calls one at a time, and resolves to their results", async () => {
    const { database, store, write } = await localList();
    const log: string[] = [];
    const results = ["b", "c", "d"].map((item) =>
      store.mutate(async () => {
        log.push(`start ${item} after ${database.reads > log.length / 2 ? "a read" : "no read"}`);
        await setImmediate();
        log.push("end");
        return write(item);
      }, append(item)),
    );
    expect(store.state).to.deep.include({ value: ["a", "b", "c", "d"], pending: true });
    expect(await Promise.all(results)).to.deep.equal(["b", "c", "d"]);
    await settled(store);
    expect(log).to.deep.equal(["b", "c", "d"].flatMap((item) => [`start ${item} after a read`, "end"]));
    expect(shown(store)).to.deep.equal(["a", "ab", "abc", "abcd"]);
  });

  it("does not show a change twice if its value arrives before the call's result", async () => {
    const { store, write } = await localList();
    const reply = deferred();
    void store.mutate(() => (write("b"), reply.promise), append("b"));
    await setImmediate();
    write("X");
    await setImmediate();
    reply.resolve();
    await settled(store);
    expect(shown(store)).to.deep.equal(["a", "ab", "abX"]);
  });

  it("does not lose a change that reaches the follower's server late", async () => {
    const list = ["a"];
    const [here, there] = [new Topic<void>(), new Topic<void>()];
    const reader = await startServer({ root: { list: () => live(async () => [...list], { on: here }) } });
    const writer = await startServer({ root: { add: (item) => (list.push(item), there.publish()) } });
    const [toReader, toWriter] = [await startClient(reader.url), await startClient(writer.url)];
    const store = watch(toReader, () => toReader.root.list());
    await store.loaded();
    for (const item of "bcdef") void store.mutate(() => toWriter.root.add(item), append(item));
    await settled(store);
    // Only now do the events of the other server arrive.
    list.push("X");
    here.publish();
    await store.until(({ value }) => value.includes("X"));
    expect(shown(store)).to.deep.equal(["a", "ab", "abc", "abcd", "abcde", "abcdef", "abcdefX"]);
  });

  it("does not take a read that started before the call ended for a fresh one", async () => {
    const list = ["a"];
    let gate: Promise<unknown> | undefined;
    const value = live(() => {
      const copy = [...list];
      return Promise.resolve(gate).then(() => copy);
    });
    const store = watch(undefined, () => value);
    await store.loaded();
    const slowRead = deferred();
    gate = slowRead.promise;
    list.push("X");
    value.refresh();
    await setImmediate();
    await store.mutate(() => list.push("b"), append("b"));
    slowRead.resolve();
    await settled(store);
    expect(shown(store)).to.deep.equal(["a", "ab", "aXb"]);
  });

  it("undoes the update of a call that failed, and goes on with the next", async () => {
    const { store, write } = await localList();
    const failure = rejection(store.mutate(() => Promise.reject(new Error("no")), append("b")));
    void store.mutate(() => write("c"), append("c"));
    expect((await failure).message).to.equal("no");
    await settled(store);
    expect(shown(store)).to.deep.equal(["a", "ab", "abc", "ac"]);
  });

  it("makes no call if the update throws at once, and skips an update that throws later", async () => {
    const { database, store, write } = await localList();
    const inPlace = (list) => (list.push("b"), list);
    expect(await rejection(store.mutate(() => write("b"), inPlace))).to.be.instanceOf(TypeError);
    void store.mutate(() => database.list.pop());
    await store.mutate(
      () => write("c"),
      ([first]) => [first.toUpperCase()],
    );
    await settled(store);
    expect(shown(store)).to.deep.equal(["a", "A", "", "c"]);
  });

  it("makes each call in the async context of its own `mutate`", async () => {
    const { store } = await localList();
    const user = new AsyncLocalStorage<string>();
    const results = ["ada", "bob"].map((name) => user.run(name, () => store.mutate(() => user.getStore())));
    expect(await Promise.all(results)).to.deep.equal(["ada", "bob"]);
  });

  it("shows no update before there is a value", async () => {
    const list = ["a"];
    const store = watch(undefined, () => live(() => list));
    void store.mutate(() => list.push("b"), append("b"));
    expect(store.state).to.include({ value: undefined, loading: true, pending: true });
    await settled(store);
    expect(shown(store)).to.deep.equal(["ab"]);
  });

  it("shows an error at once, does not wait for reads meanwhile, and loses nothing", async () => {
    const { database, value, store, write } = await localList();
    const reply = deferred();
    void store.mutate(() => (write("b"), reply.promise), append("b"));
    database.error = new Error("down");
    value.refresh();
    expect(await store.until(({ error }) => error)).to.deep.include({ value: ["a", "b"], stale: true, pending: true });
    reply.resolve();
    await store.mutate(() => write("c"), append("c"));
    await rejection(store.mutate(() => Promise.reject(new Error("no")), append("d")));
    await settled(store);
    database.error = undefined;
    write("X");
    await store.until(({ value }) => value.includes("X"));
    expect(shown(store)).to.deep.equal(["a", "ab", "abc", "abcd", "abc", "abcX"]);
  });

  it("makes all its calls though the store is closed", async () => {
    const { database, store, write } = await localList();
    const results = ["b", "c"].map((item) => store.mutate(async () => write(item), append(item)));
    store.close();
    await Promise.all([...results, store.mutate(() => write("d"))]);
    expect(database.list).to.deep.equal(["a", "b", "c", "d"]);
  });

  it("holds other changes back for 5 seconds at most", async () => {
    const { store, write } = await localList();
    const { setTimeout } = globalThis;
    const timers = new Map<number, () => void>();
    globalThis.setTimeout = ((run, delay) => (timers.set(delay, run), setTimeout(run, delay))) as any;
    try {
      void store.mutate(() => new Promise(() => {}), append("b"));
      write("X");
      await until(() => timers.has(5000));
    } finally {
      globalThis.setTimeout = setTimeout;
    }
    expect(shown(store)).to.deep.equal(["a", "ab"]);
    timers.get(5000)!();
    expect(store.state).to.deep.include({ value: ["a", "X", "b"], pending: true });
  });

  it("undoes the update of a call that failed while the server is away", async () => {
    const site = await deployment(() => ({ root: { list: () => live(() => ["a"]), add() {} } }));
    const client = await site.connect();
    const store = watch(client, () => client.root.list());
    await store.loaded();
    site.down();
    await store.until(({ stale }) => stale);
    await rejection(store.mutate(() => Promise.reject(new Error("not sent")), append("b")));
    await store.until(({ value }) => value.length === 1);
    await site.up();
    await settled(store);
    expect(shown(store)).to.deep.equal(["a", "ab", "a"]);
  });

  it("keeps its updates through a deploy", async () => {
    const list = ["a"];
    const running = deferred();
    const commit = deferred();
    const add = async (item) => (running.resolve(), await commit.promise, list.push(item));
    const site = await deployment(() => ({ root: { list: () => live(() => list), add } }));
    const client = await site.connect();
    const store = watch(client, () => client.root.list());
    await store.loaded();
    const results = ["b", "c"].map((item) => store.mutate(() => client.root.add(item), append(item)));
    await running.promise;
    await site.roll(client);
    await store.until(({ stale }) => !stale);
    commit.resolve();
    await Promise.all(results);
    await settled(store);
    expect([shown(store), list.join("")]).to.deep.equal([["a", "ab", "abc"], "abc"]);
  });
});
