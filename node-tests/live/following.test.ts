// A store through errors, revocations, deploys and gateways.
import { expect } from "chai";
import { z } from "zod";
import { reactive } from "@vue/reactivity";
import {
  RMICallForbiddenError,
  RMIConfigurationError,
  RMIResourceUnavailableError,
  RMIValidationError,
  Topic,
  checked,
  pipeline,
  revoke,
} from "farcall";
import { connect as connectCore } from "farcall/core";
import { follow, live } from "farcall/live";
import { afterTest } from "../support/clean-up.js";
import { inMemory, overSocket, startClient, startServer, untilEmpty } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { makeRows, watch } from "../support/live.js";
import { deferred, until } from "../support/waiting.js";
import { Money, Point } from "./values.js";

describe("following a live value", () => {
  it("has a state at once, tells each listener now and on each change, and closes by its signal", async () => {
    let count = 0;
    const value = live(() => count);
    const { client, served, api } = await inMemory({ value: () => value });
    const controller = new AbortController();
    const { subscribe, state } = follow(client, () => api.value(), { signal: controller.signal });
    expect(state).to.deep.equal({ value: undefined, error: undefined, loading: true, stale: false, pending: false });
    const seen: unknown[] = [];
    const errors: unknown[] = [];
    client.on("error", (error) => errors.push(error));
    subscribe(({ loading }) => {
      if (!loading) throw new Error("a listener's fault");
    });
    const unsubscribe = subscribe(({ value }) => seen.push(value));
    await until(() => seen.length === 2);
    unsubscribe();
    count++;
    value.refresh();
    await until(() => errors.length === 2);
    expect(seen).to.deep.equal([undefined, 0]);
    controller.abort();
    await untilEmpty([client, served]);
  });

  it("takes a local value, `undefined` as a value, and a proxy that the program goes on using", async () => {
    const value = live(() => new Money(5));
    using local = reactive(follow(reactive(value) as typeof value));
    await until(() => !local.state.loading);
    expect(local.state.value).to.deep.equal(new Money(5));

    const { client, api } = await inMemory({ nothing: () => live(() => undefined) });
    const proxy = await api.nothing();
    for (let round = 0; round < 2; round++) {
      const store = watch(client, () => proxy);
      expect(await store.loaded()).to.equal(undefined);
      store.close();
    }
  });

  it("works with a connection from farcall/core that has no features, and from a server to a client", async () => {
    const rows = makeRows(2000);
    const value = live(() => rows);
    const server = await startServer({ root: { rows: () => value } });
    const client = await connectCore<any>(server.url, { features: [], root: { rows: () => value } });
    afterTest(() => client.closeWait());
    const [served] = server.connections as any[];
    const stores = [watch(client, () => client.root.rows()), watch(served, () => served.root.rows())];
    await Promise.all(stores.map((store) => store.loaded()));
    rows.pop();
    value.refresh();
    await Promise.all(stores.map((store) => store.until(({ value }) => value.length === 1999)));
  });

  it("skips to the latest value for a follower that is slow", async () => {
    let count = 0;
    const value = live(() => count);
    const server = await startServer({ root: { value: () => value } });
    const gate = deferred();
    let isSlow = false;
    const incoming = async (_, next) => (isSlow && (await gate.promise), next());
    const [slow, fast] = [await startClient(server.url, { interceptors: { incoming } }), await startClient(server.url)];
    const stores = [slow, fast].map((client) => watch(client, () => client.root.value()));
    await Promise.all(stores.map((store) => store.loaded()));
    isSlow = true;
    while (count < 300) {
      count++;
      value.refresh();
      await stores[1].until(({ value }) => value === count);
    }
    gate.resolve();
    await stores[0].until(({ value }) => value === 300);
    expect(stores[0].values().length).to.be.below(135);
    expect(stores[1].values()).to.have.length(301);
  });

  describe("after an error", () => {
    function failing() {
      const state = { error: undefined as unknown, count: 0 };
      const value = live(() => {
        if (state.error) throw state.error;
        return [{ id: 1 }, { id: 2, count: state.count }];
      });
      return { value, set: (changes) => (Object.assign(state, changes), value.refresh()) };
    }

    it("keeps the value as stale, masks the error like a method's, and recovers", async () => {
      const { value, set } = failing();
      const reported: unknown[] = [];
      const onCallError = (error) => reported.push(error);
      const { client, api } = await overSocket({ value: () => value }, { profile: "public", onCallError });
      const store = watch(client, () => api.value());
      const first = await store.loaded();
      const secret = new Error("password=hunter2");
      set({ error: secret });
      const state = await store.until(({ error }) => error);
      expect(state).to.include({ value: first, stale: true, loading: false });
      expect((state.error as Error).message).to.match(/^Internal error \w+$/);
      expect(reported[0]).to.equal(secret);
      set({ error: undefined, count: 1 });
      const recovered = await store.until(({ error }) => !error);
      expect([recovered.stale, recovered.value[1].count, recovered.value[0] === first[0]]).to.deep.equal([
        false,
        1,
        true,
      ]);
    });

    it("masks an error that is a part of the value", async () => {
      let result: unknown = "none";
      const value = live(() => ({ result }));
      const { client, api } = await overSocket({ value: () => value }, { profile: "public", onError() {} });
      const store = watch(client, () => api.value());
      await store.loaded();
      result = new Money(new Error("password=hunter2"));
      value.refresh();
      const state = await store.until(({ value }) => value.result !== "none");
      expect(state.value.result.cents.message).to.match(/^Internal error/);
    });

    it("asks `retry`, and ends when that says no", async () => {
      const { value, set } = failing();
      const { client, served, api } = await inMemory({ value: () => value });
      const attempts: number[] = [];
      const store = watch(client, () => api.value(), { retry: (_, attempt) => attempts.push(attempt) < 2 });
      const never = watch(client, () => api.value(), { retry: false });
      await Promise.all([store.loaded(), never.loaded()]);
      set({ error: new Error("down") });
      await until(() => attempts.length === 2);
      await untilEmpty([client, served]);
      expect(attempts).to.deep.equal([1, 2]);
      for (const { state } of [store, never]) expect([state.stale, state.value.length]).to.deep.equal([true, 2]);
    });

    it("treats a `when` or a `subscribe` that throws as a failed read", async () => {
      const changes = new Topic<boolean>();
      let subscriptions = 0;
      const source = { subscribe: (listener) => (subscriptions++ ? changes.subscribe(listener) : JSON.parse("{")) };
      const when = (fails) => !fails || JSON.parse("{");
      const store = watch(undefined, () => live(() => subscriptions, { on: source, when }));
      expect((await store.until(({ error }) => error)).error).to.be.instanceOf(SyntaxError);
      await store.until(({ value }) => value === 2);
      changes.publish(true);
      await store.until(({ error }) => error);
      await store.until(({ value }) => value === 3);
    });

    it("says so if the function returns no live value, or the connection closes", async () => {
      const { client, api } = await inMemory({ rows: () => [], value: () => live(() => 1) });
      const wrong = await watch(client, () => api.rows()).until(({ error }) => error);
      expect(wrong.error).to.be.instanceOf(RMIConfigurationError);
      const store = watch(client, () => api.value());
      await store.loaded();
      await client.closeWait();
      expect(store.state).to.include({ value: 1, stale: true });
      expect(store.state.error).to.be.instanceOf(RMIResourceUnavailableError);
      expect(watch(client, () => api.value()).state.error).to.be.instanceOf(RMIResourceUnavailableError);
    });

    it("throws at once for arguments in another form, and says which is wrong", async () => {
      const { client, api } = await inMemory({ value: () => live(() => 1), on() {} });
      const open = () => api.value();
      const results = [open(), await open(), pipeline<any>(api).value()];
      const mistakes = {
        "a connection as its first": [
          ...[api, false, Promise.resolve(client)].map((connection) => [connection, open]),
          ...[open, ...results].map((alone) => [alone]),
          [open(), client],
        ],
        "a function as its second": [...results.map((result) => [client, result]), [client], []],
      };
      for (const [fault, calls] of Object.entries(mistakes)) {
        for (const args of calls) expect(() => (follow as any)(...args)).to.throw(RMIConfigurationError, fault);
      }
    });

    for (const [type, root] of [
      [RMICallForbiddenError, { value: () => Promise.reject(new RMICallForbiddenError("not yours")) }],
      [RMIValidationError, { value: checked([z.string()], () => live(() => 2)) }],
    ] as const) {
      it(`ends and clears the value for an ${type.name}`, async () => {
        const site = await deployment((generation) => ({
          root: generation === 1 ? { value: () => live(() => 1) } : root,
        }));
        const client = await site.connect();
        let retries = 0;
        const store = watch(client, () => client.root.value(7), { retry: () => ++retries > 0 });
        await store.loaded();
        await site.roll(client);
        const { error, ...rest } = await store.until(({ error }) => error);
        expect(error).to.be.instanceOf(type);
        expect([rest, retries]).to.deep.equal([{ value: undefined, loading: false, stale: false, pending: false }, 0]);
      });
    }

    it("ends for the peer that `revoke` names, or for all", async () => {
      const changes = new Topic<void>();
      let count = 0;
      const value = live(() => count, { on: changes });
      const server = await startServer({ root: { value: () => value } });
      const clients = [await startClient(server.url), await startClient(server.url)];
      const [first, second] = clients.map((client) => watch(client, () => client.root.value()));
      await Promise.all([first.loaded(), second.loaded()]);
      revoke(value, server.connections[0]);
      count++;
      changes.publish();
      await Promise.all([first.until(({ error }) => error), second.until(({ value }) => value === 1)]);
      expect([first.state.value, first.values()]).to.deep.equal([undefined, [0]]);
      expect((first.state.error as Error).message).to.include("revoked");
      revoke(value);
      expect(changes.size).to.equal(0);
      expect((await second.until(({ error }) => error)).value).to.equal(undefined);
      await untilEmpty([...clients, ...server.connections]);
    });
  });

  describe("through a deploy", () => {
    it("is stale while the connection is cut, and receives what it has missed", async () => {
      let count = 0;
      const value = live(() => count);
      const site = await deployment(() => ({ root: { value: () => value } }));
      const client = await site.connect();
      const store = watch(client, () => client.root.value());
      await store.loaded();
      site.relay.refusing = true;
      site.relay.cut();
      expect(await store.until(({ stale }) => stale)).to.include({ value: 0, error: undefined });
      count++;
      value.refresh();
      site.relay.refusing = false;
      await store.until(({ value, stale }) => value === 1 && !stale);
    });

    it("receives nothing again if nothing has changed, and keeps the unchanged parts if something has", async () => {
      const make = () =>
        makeRows(3000).map((row) => ({ ...row, at: new Date(row.id), price: new Money(1), place: new Point(1, 2) }));
      const site = await deployment((generation) => {
        const rows = make();
        if (generation === 3) rows.unshift({ ...rows.pop()!, title: "changed" });
        return { root: { rows: () => live(() => rows) } };
      });
      const client = await site.connect();
      const store = watch(client, () => client.root.rows());
      const first = await store.loaded();
      const before = client.statistics.bytesReceived;
      const earlier = site.server;
      await site.roll(client);
      await store.until(({ stale }) => !stale);
      expect(store.state.value).to.equal(first);
      expect(client.statistics.bytesReceived - before).to.be.below(1000);
      // A follower does not hold a draining server up, whose `closeTimeout` is 20 seconds.
      await until(() => earlier.connections.length === 0, undefined, 10_000);

      await site.roll(client);
      const { value } = await store.until(({ stale }) => !stale);
      expect(value.filter((row, index) => row !== first[index - 1])).to.deep.equal([
        { ...first[2999], title: "changed" },
      ]);
      expect(value[0].at).to.equal(first[2999].at);
      expect(store.states.filter(({ error, loading }, index) => error || (loading && index))).to.deep.equal([]);
    });

    it("does not go back to an older value that the new server has for its other followers", async () => {
      let count = 0;
      const values = [live(() => count), live(() => count)];
      const site = await deployment((generation) => ({ root: { value: () => values[generation - 1] } }));
      const client = await site.connect();
      const store = watch(client, () => client.root.value());
      await Promise.all([store.loaded(), watch(undefined, () => values[1]).loaded()]);
      count++;
      values[0].refresh();
      await store.until(({ value }) => value === 1);
      await site.roll(client);
      await store.until(({ stale }) => !stale);
      expect(store.values()).to.deep.equal([0, 1]);
    });

    it("follows a proxy of a connection that it was not given", async () => {
      const site = await deployment((generation) => ({ root: { value: () => live(() => generation) } }));
      const client = await site.connect();
      const store = watch(undefined, () => client.root.value());
      await store.loaded();
      site.crash();
      await site.up();
      await store.until(({ value, stale }) => value === 2 && !stale);
    });
  });

  describe("through a gateway", () => {
    async function behindGateway(rootFor: (generation: number) => object, gatewayOptions = {}) {
      const site = await deployment((generation) => ({ root: rootFor(generation) }));
      const upstream = await site.connect();
      const root = { value: () => upstream.root.value(), add: () => upstream.root.add() };
      const gateway = await startServer({ root, ...gatewayOptions });
      return { site, gateway, client: await startClient(gateway.url, { reconnect: { minDelay: 2, maxDelay: 20 } }) };
    }

    it("follows, mutates, survives a deploy of the backend, and ends by `revoke`", async () => {
      const rows = makeRows(2000);
      const values = [live(() => rows), live(() => rows)];
      const { site, client } = await behindGateway(
        (generation) => ({
          value: () => values[generation - 1],
          add: () => rows.push({ ...rows[0], id: rows.length }),
        }),
        { profile: "public", onError() {} },
      );
      const store = watch(client, () => client.root.value());
      await store.loaded();
      await store.mutate(() => client.root.add());
      await store.until(({ value }) => value.length === 2001);
      const earlier = site.server;
      await site.up();
      earlier.close();
      rows.pop();
      await store.until(({ value, stale }) => value.length === 2000 && !stale);
      revoke(values[1]);
      expect((await store.until(({ value }) => !value)).error).to.be.instanceOf(RMIResourceUnavailableError);
    });

    it("serves more followers than a connection can have streams, and frees them when they close", async () => {
      const changes = new Topic<void>();
      let count = 0;
      const value = live(() => count, { on: changes });
      const { client } = await behindGateway(() => ({ value: () => value }));
      const stores = Array.from({ length: 1100 }, () => watch(client, () => client.root.value()));
      await Promise.all(stores.map((store) => store.loaded()));
      count++;
      changes.publish();
      await Promise.all(stores.map((store) => store.until(({ value }) => value === 1)));
      for (const store of stores) store.close();
      await until(() => changes.size === 0);
    });

    it("stops reading for a closed follower at its next change, though the gateway still holds its proxy", async () => {
      const changes = new Topic<void>();
      let count = 0;
      const held: unknown[] = [];
      const outgoing = async (_, next) => held[held.push(await next()) - 1];
      const backend = await startServer({ root: { value: () => live(() => count++, { on: changes }) } });
      const upstream = await startClient(backend.url, { interceptors: { outgoing } });
      const { client, api } = await overSocket({ value: () => upstream.root.value() });
      const store = watch(client, () => api.value());
      await store.loaded();
      store.close();
      await until(
        () => changes.size === 0,
        () => changes.publish(),
      );
    });

    it("makes up for a change that the gateway has dropped, even the last one", async () => {
      let count = 0;
      let drops = false;
      const value = live(() => ({ count }));
      const outgoing = (call, next) => (drops && call.oneWay ? undefined : next());
      const { client } = await behindGateway(() => ({ value: () => value }), { interceptors: { outgoing } });
      const store = watch(client, () => client.root.value());
      await store.loaded();
      drops = true;
      count++;
      value.refresh();
      await store.until(({ value }) => value.count === 1);
      expect(store.states.filter(({ error }) => error)).to.deep.equal([]);
    });
  });
});

describe("live()", () => {
  it("refuses a topic in place of its options", () => {
    for (const given of [new Topic(), [new Topic()]])
      expect(() => live(() => 1, given as never)).to.throw("{ on: topic }");
  });
});
