import { AsyncLocalStorage } from "node:async_hooks";
import { EventEmitter, on } from "node:events";
import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import { currentCall, httpBatch } from "farcall";
import { RMIHost } from "farcall/host";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { startProcess } from "../support/processes.js";
import { deferred, until } from "../support/waiting.js";

const user = new AsyncLocalStorage<string>();
after(() => user.disable());

describe("the async context of a served call", () => {
  it("is not that of whoever opened the link, nor that of the call before", async () => {
    const root = { run: (callback) => callback(), enter: () => user.enterWith("carol"), who: () => user.getStore() };
    const server = await user.run("admin", () => startServer({ root }));
    const { root: api } = await user.run("alice", () => startClient(server.url));
    const seen = await user.run("bob", async () => [await api.run(() => user.getStore()), user.getStore()]);
    expect(seen).to.deep.equal([undefined, "bob"]);
    expect(await Promise.all([api.who(), api.enter(), api.who()])).to.deep.equal([undefined, undefined, undefined]);
  });

  it("is not that in which the library was loaded", async () => {
    const child = startProcess(new URL("../fixtures/calls/loaded-in-context.ts", import.meta.url));
    expect(await child.line()).to.equal("undefined");
  });

  it("is, with an interceptor's store, that of its streams from start to end", async () => {
    const cleanedUp = deferred();
    async function* who() {
      try {
        for (;;) yield (await setImmediate(), user.getStore());
      } finally {
        cleanedUp.resolve(user.getStore());
      }
    }
    const { api } = await overSocket(
      { who, later: async () => ({ stream: who() }) },
      { interceptors: { incoming: (call, next) => user.run(call.args[0] as string, next) } },
    );
    const [ada, { stream: bob }] = await Promise.all([api.who("ada"), api.later("bob")]);
    for (let item = 0; item < 3; item++) {
      expect([(await ada.next()).value, (await bob.next()).value]).to.deep.equal(["ada", "bob"]);
    }
    await ada.return();
    expect(await cleanedUp.promise).to.equal("ada");
  });

  it("is that of its own request in an HTTP batch, for the hooks too", async () => {
    const host = new RMIHost({
      authenticate: () => user.getStore(),
      root: ({ identity }) => ({ who: (_padding: string) => [identity, user.getStore()] }),
    });
    const ask = (name: string) => {
      const fetch = (url, init) => user.run(name, () => host.fetch(new Request(url, init)));
      return httpBatch<any>("http://127.0.0.1/rpc", { fetch }).who("x".repeat(50_000));
    };
    expect(await Promise.all([ask("ada"), ask("bob")])).to.deep.equal([
      ["ada", "ada"],
      ["bob", "bob"],
    ]);
  });
});

describe("asyncContext", () => {
  const root = {
    async late() {
      await setImmediate();
      return currentCall()?.connection.peer.name;
    },
    async *stream() {
      await setImmediate();
      yield currentCall()?.connection.peer.name;
    },
  };

  it("makes currentCall work after an await and in a generator, for each caller", async () => {
    const server = await startServer({ root, asyncContext: true });
    const clients = await Promise.all(["ada", "bob"].map((name) => startClient(server.url, { name })));
    const ask = async ({ root: api }) => [await api.late(), (await (await api.stream()).next()).value];
    expect((await Promise.all(clients.map(ask))).join()).to.equal("ada,ada,bob,bob");
    expect(currentCall()).to.equal(undefined);
  });

  it("is off by default", async () => {
    expect(await (await overSocket(root)).api.late()).to.equal(undefined);
  });
});

describe("the signal of a call that has returned streams", () => {
  async function following() {
    const emitter = new EventEmitter();
    const signals: AbortSignal[] = [];
    const heard: unknown[] = [];
    const root = {
      follow(count = 1) {
        const { signal } = currentCall()!;
        signals.push(signal);
        return Array.from({ length: count }, async function* () {
          yield* on(emitter, "news", { signal });
        });
      },
      finite() {
        signals.push(currentCall()!.signal);
        return (async function* () {})();
      },
    };
    const ends = await overSocket(root, { onCallError: (error) => heard.push(error) });
    const listeners = (count: number) => until(() => emitter.listenerCount("news") === count);
    return { ...ends, signals, heard, listeners };
  }

  it("fires when the last of them is stopped, which wakes a generator that waits", async () => {
    const { api, signals, heard, listeners } = await following();
    const [first, second] = await api.follow(2);
    await listeners(2);
    await first.return();
    await (await api.finite()).next();
    expect(signals.map(({ aborted }) => aborted)).to.deep.equal([false, false]);
    await second.return();
    await listeners(0);
    expect(heard).to.deep.equal([]);
  });

  it("fires when the session is lost", async () => {
    const { api, client, signals, listeners } = await following();
    const streams = await api.follow();
    await listeners(streams.length);
    client.abort();
    await listeners(0);
    expect(signals[0].reason.code).to.equal("RMI_RESOURCE_UNAVAILABLE");
  });
});
