import { AsyncLocalStorage } from "node:async_hooks";
import { expect } from "chai";
import { Topic } from "farcall";
import { live } from "farcall/live";
import { afterTest } from "../support/clean-up.js";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { makeRows, watch } from "../support/live.js";
import { deferred, until } from "../support/waiting.js";

const user = new AsyncLocalStorage<string>();
const reconnect = { minDelay: 1, maxDelay: 10 };

describe("a follower keeps its own async context", () => {
  it("when it opens the value again after an error, and in its listeners", async () => {
    let reads = 0;
    const read = () => (++reads === 2 ? Promise.reject(new Error("down")) : reads);
    const shared = user.run("alice", () => live(read));
    const { client } = await overSocket({}, {}, { reconnect });
    const users = new Set();
    const note = () => users.add(user.getStore());
    const store = user.run("bob", () => watch(client, () => (note(), shared)));
    await store.loaded();
    user.run("bob", () => store.subscribe(note));
    shared.refresh();
    await store.until(({ value }) => value === 3);
    expect([...users]).to.deep.equal(["bob"]);
  });

  it("when the server pushes a change of a value that another user has made", async () => {
    let count = 0;
    const shared = user.run("alice", () => live(() => count));
    const pushedAs = new Set();
    const interceptors = {
      incoming: (_call, next) => user.run("bob", next),
      outgoing: (_call, next) => (pushedAs.add(user.getStore()), next()),
    };
    const { client, api } = await overSocket({ count: () => shared }, { interceptors });
    const store = watch(client, () => api.count());
    await store.loaded();
    count++;
    shared.refresh();
    await store.until(({ value }) => value === 1);
    expect([...pushedAs]).to.deep.equal(["bob"]);
  });
});

describe("a live value", () => {
  it("shows no secret in the trace, though its changes have no field names", async () => {
    const state = { token: "hunter1", notes: "x".repeat(200) };
    const value = live(() => state);
    const { client, api } = await overSocket({ state: () => value });
    const lines: string[] = [];
    const { error } = console;
    console.error = (_format, line) => lines.push(line);
    afterTest(() => (console.error = error));
    client.traceLevel = 3;
    const store = watch(client, () => api.state());
    await store.loaded();
    state.token = "hunter2";
    value.refresh();
    await store.until((now) => now.value.token === "hunter2");
    client.traceLevel = 0;
    expect(lines.join()).to.include("token: <hidden>").and.not.include("hunter");
  });

  it("is charged as it grows, though none of its followers pulls it", async () => {
    let rows: unknown[] = [];
    const value = live(() => rows);
    const { server, api } = await overSocket({ rows: () => value });
    const subscription = await (await api.rows()).follow(() => {}, true);
    rows = makeRows(8000);
    value.refresh();
    await until(() => server.statistics.heldBytes > 1e6);
    await subscription[0].close();
    await until(() => server.statistics.heldBytes < 1e5);
  });

  it("subscribes again if a subscription fails while it is being read", async () => {
    const [changes, failed, subscribed] = [new Topic<void>(), deferred(), deferred()];
    let [attempts, count] = [0, 0];
    async function subscribe(listener) {
      if (++attempts > 1) return (subscribed.resolve(), changes.subscribe(listener));
      setImmediate(failed.resolve);
      throw new Error("the bus is down");
    }
    const value = live(() => failed.promise.then(() => count), { on: { subscribe } });
    const { client, api } = await overSocket({ count: () => value }, {}, { reconnect });
    const store = watch(client, () => api.count());
    await subscribed.promise;
    count++;
    changes.publish();
    await store.until((state) => state.value === 1);
  });

  it("subscribes again to a remote source after that has been deployed", async () => {
    const changes = new Topic<void>();
    let [subscriptions, count] = [0, 0];
    const subscribe = (listener) => (subscriptions++, changes.subscribe(listener));
    const site = await deployment(() => ({ root: { subscribe } }));
    const backend = await site.connect();
    const gateway = await startServer({ root: { count: () => live(() => count, { on: backend.root }) } });
    const client = await startClient(gateway.url, { reconnect });
    const store = watch(client, () => client.root.count());
    await until(() => subscriptions === 1);
    await site.roll(backend);
    await until(() => subscriptions > 1);
    count++;
    changes.publish();
    await store.until(({ value }) => value === 1);
  });
});
