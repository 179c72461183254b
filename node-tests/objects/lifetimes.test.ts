import { expect } from "chai";
import {
  connect,
  memoryTransportPair,
  oneWay,
  onUnreferenced,
  release,
  remote,
  withOptions,
  type Transport,
} from "farcall";
import { RMILimitError, RMIResourceUnavailableError, RMITransferError } from "farcall";
import { Counter } from "../fixtures/proxies/counter.js";
import { Collector } from "../../src/objects/collector.js";
import { afterTest } from "../support/clean-up.js";
import { inMemory, overSocket, startClient, startServer, tables, untilEmpty } from "../support/connections.js";
import { startProcess } from "../support/processes.js";
import { collect, collectUntil, deferred, rejection, until } from "../support/waiting.js";

/** Lets a test decide when one direction's frames arrive. */
function gated(inner: Transport) {
  let held: Uint8Array[] | undefined;
  const transport: Transport = {
    open: (events) => inner.open(events),
    send: (bytes) => (held ? void held.push(bytes) : inner.send(bytes)),
    close: () => inner.close(),
  };
  return {
    transport,
    hold: () => void (held = []),
    waiting: () => until(() => held!.length > 0),
    letThrough() {
      for (const bytes of held!) inner.send(bytes);
      held = undefined;
    },
  };
}

async function gatedPair(root: object, clientRoot?: object) {
  const [toServer, toClient] = memoryTransportPair().map(gated);
  const [client, served] = await Promise.all([
    startClient(toServer.transport, { root: clientRoot }),
    startClient(toClient.transport, { root }),
  ]);
  return { client, served, api: client.root, toServer, toClient };
}

/** Until the test ends, the finalizers of the tables run only when it says so. */
function holdFinalizers() {
  // oxlint-disable-next-line typescript/unbound-method -- it is called on its object
  const { found } = Collector.prototype;
  let due: (() => void)[] | undefined = [];
  Collector.prototype.found = function (held) {
    if (due) due.push(() => found.call(this, held));
    else found.call(this, held);
  };
  afterTest(() => void (Collector.prototype.found = found));
  return {
    due: () => due!.length,
    run() {
      for (const finalize of due!) finalize();
      due = undefined;
    },
  };
}

/** Looking into a WeakRef keeps its target for the rest of the task, so the collection must come first. */
function untilCollected(references: WeakRef<object>[]) {
  return until(() => collect().then(() => references.every((reference) => !reference.deref())));
}

describe("lifetimes", () => {
  describe("dropped proxies", () => {
    it("free their objects on the other side, in both directions", async () => {
      const originals: WeakRef<object>[] = [];
      const track = <T extends object>(object: T) => (originals.push(new WeakRef(object)), object);
      const { api, client, served } = await overSocket({ make: (_callback) => track(new Counter()) });
      const held = await Promise.all([1, 2, 3].map(() => api.make(track(() => {}))));
      expect([served.statistics.exports, client.statistics.imports]).to.deep.equal([3, 3]);
      held.length = 0;
      await untilEmpty([client, served], collectUntil);
      await untilCollected(originals);
      expect(originals).to.have.length(6);
    });

    it("are released in batches", async () => {
      const { api, client, served } = await overSocket({ make: () => Array.from({ length: 2000 }, () => () => {}) });
      const held = await api.make();
      const { framesSent } = client.statistics;
      held.length = 0;
      await untilEmpty([client, served], collectUntil);
      expect(client.statistics.framesSent - framesSent).to.be.within(1, 10);
    });

    it("stay while the program holds them, a view of them, or a stored callback", async () => {
      let stored;
      const { api } = await overSocket({ make: () => new Counter(), store: (callback) => void (stored = callback) });
      const counter = await api.make();
      const view = await api.make().then((proxy) => withOptions(proxy, { timeout: 30_000 }));
      await api.store((value) => value + 1);
      await collect();
      expect([await counter.next(), await view.next(), await stored(1)]).to.deep.equal([1, 1, 2]);
    });

    it("are freed among others that are released by hand", async () => {
      const { api, client, served } = await overSocket({ make: () => new Counter() });
      const make = (count) => Promise.all(Array.from({ length: count }, () => api.make()));
      (await make(50)).forEach(release);
      const kept = await make(100).then((all) => all.filter((_, index) => index % 10 === 0));
      await collectUntil(() => served.statistics.exports === kept.length);
      await collect();
      expect(await Promise.all(kept.map((counter) => counter.next()))).to.deep.equal(kept.map(() => 1));
      kept.length = 0;
      await untilEmpty([client, served], collectUntil);
    });

    it("need no timer to be freed, but for the latest few among those that are released by hand", async () => {
      const limits = { maxReferences: 3200 };
      const { api, served } = await inMemory({ make: () => new Counter() }, { limits });
      // As in a hidden tab.
      const { setInterval } = globalThis;
      globalThis.setInterval = ((run) => setInterval(run, 1e9)) as any;
      afterTest(() => (globalThis.setInterval = setInterval));

      await api.make().then(() => {});
      await collectUntil(() => served.statistics.exports === 0);
      for (let round = 0; round < 1000; round++) {
        release(await api.make());
        await api.make().then(() => {});
      }
      await collectUntil(() => served.statistics.exports <= limits.maxReferences / 8);
    });

    it("do not keep a closed connection alive", async () => {
      const server = await startServer({ root: { make: () => new Counter() } });
      const ends = await (async () => {
        const client = await connect<any>(server.url);
        await client.root.make(() => {});
        const weak = [new WeakRef(client), new WeakRef(server.connections[0])];
        await client.closeWait();
        return weak;
      })();
      await untilCollected(ends);
    });
  });

  describe("release", () => {
    it("frees the object at once, and leaves a proxy that fails clearly", async () => {
      const { api, client, served } = await overSocket({ make: () => new Counter(), take() {} });
      const counter = await api.make();
      release(counter);
      await untilEmpty([client, served]);
      for (const call of [counter.next(), api.take({ counter })]) {
        const error = await rejection(call);
        expect(error).to.be.instanceOf(RMIResourceUnavailableError).and.include({ outcome: "not-run" });
        expect(error.message).to.include("released");
      }
    });

    it("is what `using` does, for objects and functions", async () => {
      const { api, client, served } = await overSocket({ make: () => new Counter(), fn: () => () => 1 });
      {
        using counter = await api.make();
        using fn = await api.fn();
        expect([await counter.next(), await fn()]).to.deep.equal([1, 1]);
      }
      expect(client.statistics.imports).to.equal(0);
      await untilEmpty([client, served]);
    });

    it("gives back one arrival, so two parts of a program cannot break each other", async () => {
      const original = new Counter();
      const { api, client, served } = await overSocket({ get: () => original });
      const mine = await api.get();
      {
        using theirs = await api.get();
        expect(theirs).to.equal(mine);
      }
      expect(await mine.next()).to.equal(1);
      release(mine);
      await untilEmpty([client, served]);
      expect(original.unreferenced).to.equal(1);
    });

    it("leaves an object that is held its one proxy, while thousands of others come and go", async () => {
      const original = new Counter();
      const { api, served } = await overSocket({ get: () => original, make: () => new Counter() });
      const held = await api.get();
      for (let round = 0; round < 50; round++) {
        (await Promise.all(Array.from({ length: 64 }, () => api.make()))).forEach(release);
      }
      expect(await api.get()).to.equal(held);
      expect(served.statistics.exports).to.equal(1);
    });

    it("of a dead proxy does nothing to a newer one, and nor does its finalizer", async () => {
      const original = new Counter();
      const { api } = await overSocket({ get: () => original });
      const old = [await api.get()];
      release(old[0]);
      const fresh = await api.get();
      expect(fresh).not.to.equal(old[0]);
      release(old.pop());
      await collect();
      expect(await fresh.next()).to.equal(1);
    });

    it("ignores anything that is no proxy", async () => {
      const local = new Counter();
      for (const value of [local, undefined, null, 1]) release(value);
      {
        using _disposed = local;
      }
      expect(local.unreferenced).to.equal(0);
    });

    it("is not overtaken by a call made after it", async () => {
      const lock = new Counter();
      const { api } = await overSocket({ lock: () => lock, unlocks: () => lock.unreferenced });
      release(await api.lock());
      expect(await api.unlocks()).to.equal(1);
    });

    it("does not overtake the calls made before it", async () => {
      const { api, client, served } = await overSocket({ make: () => new Counter(), use: (counter) => counter.next() });
      const counter = await api.make();
      const calls = Array.from({ length: 200 }, (_, index) => (index % 2 ? counter.next() : api.use(counter)));
      release(counter);
      expect((await Promise.all(calls)).at(-1)).to.equal(200);
      await untilEmpty([client, served]);
    });
  });

  describe("races", () => {
    it("a release crosses a re-send", async () => {
      const original = new Counter();
      const { api, client, served, toServer, toClient } = await gatedPair({ get: () => original });
      const first = await api.get();

      // The owner has sent the object again, but the holder does not know, and lets go of its only arrival.
      toClient.hold();
      const resent = api.get();
      await toClient.waiting();
      toServer.hold();
      release(first);
      await toServer.waiting();
      const { framesReceived } = served.statistics;
      toServer.letThrough();
      await until(() => served.statistics.framesReceived > framesReceived);
      expect([served.statistics.exports, original.unreferenced]).to.deep.equal([1, 0]);

      toClient.letThrough();
      const second = await resent;
      expect(await second.next()).to.equal(1);
      release(second);
      await untilEmpty([client, served]);
      expect(original.unreferenced).to.equal(1);
    });

    it("a re-send arrives while the release is still on its way", async () => {
      const original = new Counter();
      const pushed = deferred();
      const { api, client, served, toServer } = await gatedPair({ get: () => original }, { push: pushed.resolve });
      const first = await api.get();
      toServer.hold();
      release(first);
      await toServer.waiting();
      const pushing = served.root.push(original);
      const second = await pushed.promise;
      toServer.letThrough();
      await pushing;
      expect(await second.next()).to.equal(1);
      expect(original.unreferenced).to.equal(0);
      release(second);
      await untilEmpty([client, served]);
    });

    it("an id arrives between a proxy's death and its finalizer", async () => {
      const finalizers = holdFinalizers();
      const original = new Counter();
      const { api, client, served } = await inMemory({ get: () => original });
      // Two arrivals, so that a finalizer that gave back the wrong count would show.
      await Promise.all([api.get(), api.get()]).then(() => {});
      await collectUntil(() => finalizers.due() === 1);
      expect(tables(client, served)).to.deep.equal([0, 1, 1, 0]);

      const fresh = await api.get();
      finalizers.run();
      expect(await fresh.next()).to.equal(1);
      expect(await api.get()).to.equal(fresh);
      expect([...tables(client, served), original.unreferenced]).to.deep.equal([0, 1, 1, 0, 0]);
      release(fresh);
      release(fresh);
      await untilEmpty([client, served]);
      expect(original.unreferenced).to.equal(1);
    });

    it("the newer proxy is released before the older one's finalizer runs", async () => {
      const finalizers = holdFinalizers();
      const original = new Counter();
      const { api, client, served } = await inMemory({ get: () => original, ping() {} });
      await api.get().then(() => {});
      await collectUntil(() => finalizers.due() === 1);
      release(await api.get());
      await api.ping();
      await api.ping();
      expect(served.statistics.exports).to.equal(1);
      finalizers.run();
      await untilEmpty([client, served]);
      expect(original.unreferenced).to.equal(1);
    });

    for (const letGo of ["dropped", "released"]) {
      it(`the only proxy is ${letGo} during a slow call`, async () => {
        const gate = deferred();
        const original = new (class extends Counter {
          slow() {
            return gate.promise;
          }
        })();
        const { api, client, served } = await inMemory({ get: () => original, ping() {} });
        const { call } = await api.get().then((proxy) => {
          const call = proxy.slow();
          if (letGo === "released") release(proxy);
          return { call };
        });
        await collect();
        await api.ping();
        expect([served.statistics.exports, original.unreferenced]).to.deep.equal([letGo === "dropped" ? 1 : 0, 0]);
        gate.resolve("done");
        expect(await call).to.equal("done");
        await untilEmpty([client, served], collectUntil);
        expect(original.unreferenced).to.equal(1);
      });
    }

    it("encoding fails after an earlier argument was written", async () => {
      const kept: any[] = [];
      const { api, client, served } = await inMemory({ keep: (...given) => void kept.push(...given) });
      const [known, fresh] = [new Counter(), new Counter()];
      await api.keep(known);
      const throwing = {
        get value() {
          throw new Error("getter");
        },
      };
      for (const bad of [Symbol(), new WeakMap(), throwing]) {
        expect(await rejection(api.keep(known, fresh, remote({ unseen() {} }), bad))).to.be.instanceOf(
          RMITransferError,
        );
      }
      expect(tables(client, served)).to.deep.equal([1, 0, 0, 1]);
      await api.keep(remote({ unseen: () => "described" }));
      expect(await kept[1].unseen()).to.equal("described");
      kept.forEach(release);
      await untilEmpty([client, served]);
      expect([known.unreferenced, fresh.unreferenced]).to.deep.equal([1, 0]);
    });

    it("a new plain object is in one message many times", async () => {
      let looks = 0;
      const shared = remote(new Proxy({ run: () => 1 }, { ownKeys: (target) => (looks++, Reflect.ownKeys(target)) }));
      const { api, served } = await inMemory({ rows: () => new Array(500).fill(shared) });
      const rows = await api.rows();
      expect([new Set(rows).size, served.statistics.exports, await rows[499].run()]).to.deep.equal([1, 1, 1]);
      expect(looks, "how often its methods were listed").to.be.within(1, 2);
    });

    it("a getter among the arguments sends the same object in a call of its own", async () => {
      const kept: any[] = [];
      const { api, client, served } = await inMemory({ keep: (given) => void kept.push(given) });
      const counter = new Counter();
      await api.keep(counter, {
        get sneaky() {
          return void api.keep(counter);
        },
      });
      release(kept[0]);
      expect(await kept[1].next()).to.equal(1);
      release(kept[1]);
      await untilEmpty([client, served]);
    });

    it("a call is refused after its references were counted", async () => {
      const gate = deferred();
      const root: any = { gone() {}, wait: () => gate.promise };
      const { api, client, served } = await inMemory(root, { limits: { maxCallsPerSecond: 1 } });
      delete root.gone;
      const errors = await Promise.all([api.gone(new Counter()), api.wait(() => {})].map(rejection));
      expect(errors.map(({ code }) => code)).to.deep.equal(["RMI_CALL_FORBIDDEN", "RMI_LIMIT"]);
      await untilEmpty([client, served]);
    });

    it("a reply answers a call that was given up", async () => {
      const [held, unseen] = [new Counter(), new Counter()];
      const { api, client, served, toClient } = await gatedPair({ get: () => held, both: () => [held, unseen] });
      const proxy = await api.get();
      const controller = new AbortController();
      toClient.hold();
      const call = withOptions(api, { signal: controller.signal }).both();
      await toClient.waiting();
      controller.abort();
      await rejection(call);
      toClient.letThrough();
      await until(() => unseen.unreferenced === 1);
      expect(await proxy.next()).to.equal(1);
      release(proxy);
      await untilEmpty([client, served]);
    });

    it("a call is given up before it has left", async () => {
      let runs = 0;
      const { api, client, served } = await inMemory({ take: () => ++runs });
      const controller = new AbortController();
      const call = withOptions(api, { signal: controller.signal }).take(new Counter());
      controller.abort();
      await rejection(call);
      await untilEmpty([client, served]);
      expect(runs).to.equal(0);
    });
  });

  describe("onUnreferenced", () => {
    it("runs when the last of several peers lets go, and again after each new sending", async () => {
      const shared = new Counter();
      const server = await startServer({ root: { get: () => shared } });
      const [first, second] = [await startClient(server.url), await startClient(server.url)];
      const proxies = [await first.root.get(), await second.root.get()];
      release(proxies[0]);
      await until(() => server.connections[0].statistics.exports === 0);
      expect(shared.unreferenced).to.equal(0);
      await second.closeWait();
      await until(() => shared.unreferenced === 1);
      release(await first.root.get());
      await until(() => shared.unreferenced === 2);
    });

    it("runs for a connection's own root when that closes", async () => {
      const root = new Counter();
      const { client, served } = await overSocket(() => root);
      await Promise.all([client.closeWait(), served.closeWait()]);
      expect(root.unreferenced).to.equal(1);
    });

    it("cannot be called by the peer", async () => {
      const { api } = await overSocket(new Counter());
      expect(api[onUnreferenced]).to.equal(undefined);
    });

    it("reports what it throws or rejects with, and the other objects are still freed", async () => {
      const errors: any[] = [];
      const last = new Counter();
      const throwing = remote({
        [onUnreferenced]() {
          throw new Error("thrown");
        },
      });
      const rejecting = remote({ [onUnreferenced]: () => Promise.reject(new Error("rejected")) });
      const { api } = await overSocket({ get: () => [throwing, rejecting, last] }, { onError: (e) => errors.push(e) });
      (await api.get()).forEach(release);
      await until(() => errors.length === 2);
      expect([...errors.map(({ message }) => message), last.unreferenced]).to.deep.equal(["thrown", "rejected", 1]);
    });

    describe("runs for a result that is never sent", () => {
      it("because the caller has gone", async () => {
        const [original, started, gate] = [new Counter(), deferred(), deferred()];
        const { api, client, server } = await overSocket({ open: () => (started.resolve(), gate.promise) });
        const call = rejection(api.open());
        await started.promise;
        await client.closeWait();
        await until(() => server.connections.length === 0);
        gate.resolve({ original });
        await call;
        expect(original.unreferenced).to.equal(1);
      });

      it("because it cannot travel, unless the peer holds the object already", async () => {
        const [held, unsent] = [new Counter(), new Counter()];
        const { api } = await overSocket({ get: () => held, bad: () => [held, unsent, unsent, Symbol()] });
        using _proxy = await api.get();
        await rejection(api.bad());
        expect([held.unreferenced, unsent.unreferenced]).to.deep.equal([0, 1]);
      });

      it("because the call was one-way", async () => {
        const original = new Counter();
        const { api } = await overSocket({ open: () => original, ping() {} });
        oneWay(api).open();
        await api.ping();
        expect(original.unreferenced).to.equal(1);
      });
    });
  });

  describe("near maxReferences", () => {
    const churn = async (maxReferences: number, mode: string, total: number) => {
      const make = (length) => Array.from({ length }, () => new Counter());
      const server = await startServer({ root: { make }, limits: { maxReferences } });
      const program = new URL("../fixtures/lifetimes/churn.ts", import.meta.url);
      // Without its memory reducer, V8 does not collect merely because it is idle.
      const nodeFlags = mode === "fill" ? ["--no-memory-reducer"] : [];
      const child = startProcess(program, [server.url, mode, `${total}`], { nodeFlags });
      const { peak, hasGc } = JSON.parse(await child.line());
      expect([hasGc, await child.exited]).to.deep.equal([false, 0]);
      return peak;
    };

    it("a process with no flag makes and drops many times the limit", async () => {
      expect(await churn(20_000, "churn", 150_000)).to.be.within(1, 19_999);
    });

    it("so it does at a limit that the loop would fill before a collection ends", async () => {
      expect(await churn(1000, "churn", 10_000)).to.be.within(1, 999);
    });

    it("a table that was filled and then dropped is collected, although nothing arrives in it", async () => {
      expect(await churn(1000, "fill", 100)).to.equal(1000);
    });

    it("only the call that passes the limit fails, and a release makes room", async () => {
      const { api } = await overSocket({ make: () => new Counter() }, { limits: { maxReferences: 3 } });
      const held = [await api.make(), await api.make(), await api.make()];
      const error = await rejection(api.make());
      expect(error).to.be.instanceOf(RMILimitError).with.property("message").that.includes("maxReferences");
      release(held.pop());
      expect(await held[0].next()).to.equal(1);
      expect(await (await api.make()).next()).to.equal(1);
    });
  });
});
