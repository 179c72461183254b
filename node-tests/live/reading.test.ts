// When a live value is read, and as whom.
import { AsyncLocalStorage } from "node:async_hooks";
import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import { RMIConfigurationError, Topic, currentCall, withOptions } from "farcall";
import { follow, live } from "farcall/live";
import { inMemory, overSocket, startClient, startServer, untilEmpty } from "../support/connections.js";
import { watch } from "../support/live.js";
import { collectUntil, deferred, rejection, until } from "../support/waiting.js";

describe("reading a live value", () => {
  it("reads only while there are followers, and then holds nothing", async () => {
    const changes = new Topic<void>();
    let reads = 0;
    const value = live(() => ++reads, { on: changes, refreshEvery: 3_600_000 });
    const { client, served, api } = await inMemory({ value: () => value });
    value.refresh();
    await setImmediate();
    expect([reads, changes.size]).to.deep.equal([0, 0]);

    const stores = [watch(client, () => api.value()), watch(client, () => api.value())];
    expect(await Promise.all(stores.map((store) => store.loaded()))).to.deep.equal([1, 1]);
    stores[0].close();
    changes.publish();
    await stores[1].until(({ value }) => value === 2);
    stores[1].close();
    await untilEmpty([client, served]);
    expect([reads, changes.size, stores[0].state.value]).to.deep.equal([2, 0, 1]);
    expect(await watch(client, () => api.value()).loaded()).to.equal(3);
  });

  it("lets go when its follower's connection ends, also during the first read", async () => {
    const changes = new Topic<void>();
    const { client, api } = await overSocket({
      value: (hangs) => live(() => (hangs ? new Promise(() => {}) : 1), { on: changes }),
    });
    watch(client, () => api.value(true));
    await watch(client, () => api.value(false)).loaded();
    await until(() => changes.size === 2);
    client.abort();
    await until(() => changes.size === 0);
  });

  it("can be collected once nobody follows it, though its topic lives on", async () => {
    const changes = new Topic<void>();
    let collected = false;
    const registry = new FinalizationRegistry(() => (collected = true));
    const { client, api } = await inMemory({
      value() {
        const value = live(() => 1, { on: changes });
        registry.register(value, 0);
        return value;
      },
    });
    const store = follow(client, () => api.value());
    await until(() => !store.state.loading);
    store.close();
    await collectUntil(() => collected);
    changes.publish();
  });

  it("never overlaps reads, and makes one more for the events during one", async () => {
    const changes = new Topic<void>();
    const reads: ReturnType<typeof deferred>[] = [];
    const value = live(() => reads[reads.push(deferred()) - 1].promise, { on: changes });
    const store = watch(undefined, () => value);
    await until(() => reads.length === 1);
    for (let count = 0; count < 5; count++) await setImmediate(changes.publish());
    expect(reads).to.have.length(1);
    reads[0].resolve("first");
    await until(() => reads.length === 2);
    reads[1].resolve("second");
    await store.until(({ value }) => value === "second");
    await setImmediate();
    expect(reads).to.have.length(2);
  });

  it("reads for the events that pass `when`, from several sources of any kind", async () => {
    const [first, second] = [new Topic<string>(), new Topic<string>()];
    const observable = { subscribe: (listener) => ({ unsubscribe: second.subscribe(listener) }) };
    const third = new Topic<string>();
    const { api } = await inMemory({ subscribe: (listener) => third.subscribe(listener) });
    let state = "start";
    const value = live(() => state, { on: [first, observable, api], when: (event) => event === "mine" });
    const store = watch(undefined, () => value);
    await store.loaded();
    await until(() => third.size === 1);
    await api.subscribe(() => {}).then((unsubscribe) => unsubscribe());
    for (const [index, topic] of [first, second, third].entries()) {
      state = "unseen";
      topic.publish("another's");
      await setImmediate();
      state = `seen ${index}`;
      topic.publish("mine");
      await store.until(({ value }) => value === state);
    }
    expect(store.values()).to.deep.equal(["start", "seen 0", "seen 1", "seen 2"]);
    store.close();
    await until(() => first.size + second.size + third.size === 0);
  });

  it("reads when a topic has reached its broker, whatever `when` says", async () => {
    const connects = new Topic<void>();
    const topic = { subscribe: () => {}, [Symbol.for("farcall.onBrokerConnect")]: (f) => connects.subscribe(f) };
    let reads = 0;
    const store = watch(undefined, () => live(() => ++reads, { on: topic, when: () => false }));
    await store.loaded();
    connects.publish();
    await store.until(({ value }) => value === 2);
    store.close();
    expect(connects.size).to.equal(0);
  });

  it("finds a change without an event by `refreshEvery`", async () => {
    let state = 1;
    const store = watch(undefined, () => live(() => state, { refreshEvery: 5 }));
    await store.loaded();
    state = 2;
    await store.until(({ value }) => value === 2);
  });

  it("keeps reads `throttle` apart, also those that mutations ask for", async () => {
    const times: number[] = [];
    const value = live(() => times.push(performance.now()), { throttle: 30 });
    const store = watch(undefined, () => value);
    await store.loaded();
    void store.mutate(() => {});
    await until(() => times.length === 4, value.refresh);
    for (const index of [1, 2, 3]) expect(times[index] - times[index - 1]).to.be.at.least(29);
  });

  it("reads, compares and encodes once for many followers", async () => {
    const counts = { read: 0, identify: 0 };
    const rows = [{ title: "old" }];
    const value = live(() => (counts.read++, rows), { identify: () => (counts.identify++, "row") });
    const sent: unknown[] = [];
    const server = await startServer({
      root: { value: () => value },
      interceptors: { outgoing: (call, next) => (call.oneWay && sent.push(call.args[0]), next()) },
    });
    const clients = await Promise.all([1, 2, 3].map(() => startClient(server.url)));
    const stores = clients.map((client) => watch(client, () => client.root.value()));
    await Promise.all(stores.map((store) => store.loaded()));
    Object.assign(counts, { read: 0, identify: 0 });
    sent.length = 0;
    rows[0].title = "new";
    value.refresh();
    await Promise.all(stores.map((store) => store.until(({ value }) => value[0].title === "new")));
    expect([counts, sent.length, new Set(sent).size, String(sent[0])]).to.deep.equal([
      { read: 1, identify: 1 },
      3,
      1,
      "[object PreEncoded]",
    ]);
  });

  it("blocks only its own value if a read never settles, however often its followers give up", async () => {
    const stuck = live(() => new Promise(() => {}));
    const root = { stuck: () => stuck, fine: () => live(() => "fine"), add: (a, b) => a + b };
    const { client, api } = await overSocket(root, { limits: { maxPendingCalls: 5 } });
    for (let round = 0; round < 20; round++) {
      const store = watch(client, () => api.stuck());
      await api.add(1, 2);
      await api.add(1, 2);
      expect(store.state).to.include({ loading: true, error: undefined });
      store.close();
    }
    expect(await watch(client, () => api.fine()).loaded()).to.equal("fine");
    client.abort();
  });

  describe("in an async context", () => {
    it("runs `read` and `when` as the tenant that called `live`, never as the publisher", async () => {
      const tenant = new AsyncLocalStorage<string>();
      const changes = new Topic<void>();
      const seen: string[] = [];
      const outside = live(() => void seen.push(`outside read ${tenant.getStore()}`), { on: changes });
      let version = 0;
      const server = await startServer({
        root: {
          outside: () => outside,
          list: (name) =>
            tenant.run(name, () =>
              live(async () => (await setImmediate(), `${tenant.getStore()} ${version}`), {
                on: changes,
                when: () => seen.push(`${name} when ${tenant.getStore()} ${currentCall()?.connection.peer.name}`),
              }),
            ),
          write: (name) => tenant.run(name, () => (version++, changes.publish())),
        },
      });
      const [ada, bob] = [
        await startClient(server.url, { name: "ada" }),
        await startClient(server.url, { name: "bob" }),
      ];
      const store = watch(ada, () => ada.root.list("ada"));
      await Promise.all([store.loaded(), watch(ada, () => ada.root.outside()).loaded()]);
      await bob.root.write("bob");
      await store.until(({ value }) => value.endsWith("1"));
      expect(store.values()).to.deep.equal(["ada 0", "ada 1"]);
      expect(new Set(seen)).to.deep.equal(new Set(["outside read undefined", "ada when ada undefined"]));
    });

    it("keeps the caller's connection for `currentCall`, but not its signal or deadline", async () => {
      const started = deferred();
      let value;
      const read = () => {
        const { connection, signal, deadline } = currentCall() as any;
        return [connection.peer.name, signal.aborted, deadline];
      };
      const root = {
        async make() {
          value = live(read);
          started.resolve();
          await new Promise((resolve) => currentCall()!.signal.addEventListener("abort", resolve));
        },
        value: () => value,
      };
      const { client, api } = await overSocket(root, { asyncContext: true }, { name: "ada" });
      const controller = new AbortController();
      const call = rejection(withOptions(api, { signal: controller.signal, timeout: 60_000 }).make());
      await started.promise;
      controller.abort();
      await call;
      expect(await watch(client, () => api.value()).loaded()).to.deep.equal(["ada", false, undefined]);
    });
  });

  it("gives its present value to a caller that cannot follow, and no way to write", async () => {
    const changes = new Topic<void>();
    const { api } = await overSocket({ value: () => live(() => new Map([[1, "one"]]), { on: changes }) });
    const proxy = await api.value();
    expect(await proxy.farcallPresentValue()).to.deep.equal(new Map([[1, "one"]]));
    expect([changes.size, proxy.refresh]).to.deep.equal([0, undefined]);
  });

  it("refuses wrong arguments", () => {
    const wrong: [any, any][] = [
      [1, {}],
      [Date, { on: {} }],
      [Date, { on: [undefined] }],
      [Date, { when: true }],
      [Date, { identify: "id" }],
      [Date, { throttle: -1 }],
      [Date, { refreshEvery: 0 }],
    ];
    for (const [read, options] of wrong) expect(() => live(read, options)).to.throw(RMIConfigurationError);
  });
});
