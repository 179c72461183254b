import { EventEmitter } from "node:events";
import { inspect, types } from "node:util";
import { runInNewContext } from "node:vm";
import { reactive, ref } from "@vue/reactivity";
import { expect } from "chai";
import { isRemoteObject, isSameLocationRemoteObjects, release, remote, RemoteObject, withOptions } from "farcall";
import { RMICallForbiddenError, RMIConfigurationError, RMITransferError, RMIResourceUnavailableError } from "farcall";
import { Counter } from "../fixtures/proxies/counter.js";
import * as module from "../fixtures/proxies/module.js";
import { overSocket, startClient, startServer, tables, untilEmpty } from "../support/connections.js";
import { collectUntil, deferred, rejection } from "../support/waiting.js";

const methodsOf = (proxy: object) => Object.getOwnPropertyNames(Object.getPrototypeOf(proxy)).sort();

async function proxyOf(object: object) {
  const { api, ...ends } = await overSocket({ get: () => object });
  return { proxy: await api.get(), api, ...ends };
}

describe("proxies", () => {
  it("run the first example", async () => {
    class Api {
      add(a, b) {
        return a + b;
      }
      counter() {
        return new Counter();
      }
    }
    const { api } = await overSocket(() => new Api());
    expect(await api.add(1, 2)).to.equal(3);
    const [first, second] = [await api.counter(), await api.counter()];
    expect([await first.next(), await first.next(), await second.next()]).to.deep.equal([1, 2, 1]);
  });

  describe("as objects", () => {
    it("have a real prototype, shared by their class, on which a typo is undefined", async () => {
      const { api } = await overSocket({ counter: () => new Counter() });
      const [counter, other] = [await api.counter(), await api.counter()];
      expect(typeof counter).to.equal("object");
      expect(types.isProxy(counter) || types.isProxy(Object.getPrototypeOf(counter))).to.equal(false);
      expect(Object.getPrototypeOf(counter)).to.equal(Object.getPrototypeOf(other));
      expect(counter.nxet).to.equal(undefined);
      expect("next" in counter).to.equal(true);
    });

    it("get their class's method names only once", async () => {
      const name = "m".repeat(2000);
      const { api, client } = await overSocket({ make: () => remote({ [name]() {} }) });
      const cost = async () => {
        const before = client.statistics.bytesReceived;
        await api.make();
        return client.statistics.bytesReceived - before;
      };
      expect(await cost()).to.be.above(name.length);
      expect(await cost()).to.be.below(100);
    });

    it("send nothing when they are logged, serialised, awaited, copied or frozen", async () => {
      const { proxy, client } = await proxyOf(remote({ next: () => 1, then: 1, toJSON: () => "remote" }));
      const { framesSent } = client.statistics;
      expect(inspect(proxy)).to.equal("Object [Remote] {}");
      expect(String(proxy)).to.equal("[object Remote]");
      expect(JSON.stringify({ proxy })).to.equal('{"proxy":{}}');
      expect(await proxy).to.equal(proxy);
      expect(Reflect.ownKeys({ ...proxy })).to.deep.equal([]);
      expect(structuredClone(proxy)).to.deep.equal({});
      Object.freeze(proxy);
      await new Promise(setImmediate);
      expect(client.statistics.framesSent).to.equal(framesSent);
      expect(await proxy.next()).to.equal(1);
      expect(await withOptions(proxy, { timeout: 30_000 }).next()).to.equal(1);
    });

    it("are left alone by Vue's reactivity", async () => {
      const original = new Counter();
      const { api, client } = await overSocket({ get: () => original, owns: (given) => given === original });
      const counter = await api.get();
      const { framesSent } = client.statistics;
      const state = reactive<any>({ counters: [counter], client, api: ref(api) });
      expect(state.counters[0]).to.equal(counter);
      expect(state.client.root).to.equal(api);
      await new Promise(setImmediate);
      expect(client.statistics.framesSent).to.equal(framesSent);
      expect(await state.counters[0].next()).to.equal(1);
      expect(await state.api.owns(state.counters[0])).to.equal(true);
    });

    it("explain a method that was taken off its object", async () => {
      const { next } = (await proxyOf(new Counter())).proxy;
      expect(next).to.throw(RMIConfigurationError, /"next" was called without its object/);
    });
  });

  describe("offer", () => {
    it("a class's methods, inherited ones included, and nothing else", async () => {
      let reads = 0;
      class Base extends RemoteObject {
        inherited() {
          return "inherited";
        }
        overridden() {
          return "base";
        }
        static helper() {}
      }
      class Derived extends Base {
        field = 1;
        arrow = () => this.#hidden();
        #hidden() {}
        get accessor() {
          return () => ++reads;
        }
        override overridden() {
          return "derived";
        }
        _internal() {}
        toJSON() {}
        override toString() {
          return "text";
        }
        [Symbol.iterator]() {}
      }
      const { proxy } = await proxyOf(new Derived());
      expect(methodsOf(proxy)).to.deep.equal(["inherited", "overridden"]);
      expect([await proxy.inherited(), await proxy.overridden()]).to.deep.equal(["inherited", "derived"]);
      expect(reads).to.equal(0);
    });

    it("no `then`, so a proxy is never taken for a promise", async () => {
      const server = await startServer({ root: { other: () => 1, wrapped: () => [remote({ then() {}, a() {} })] } });
      const [proxy] = await (await startClient(server.url)).root.wrapped();
      expect(methodsOf(proxy)).to.deep.equal(["a"]);
    });

    it("a plain object's own functions, with the object as `this`", async () => {
      const object = {
        base: 10,
        arrow: () => 1,
        method() {
          return this.base;
        },
        get accessor() {
          return () => 1;
        },
        nested: { deep() {} },
        _internal() {},
        valueOf() {},
      };
      const { proxy } = await proxyOf(remote(object));
      expect(methodsOf(proxy)).to.deep.equal(["arrow", "method"]);
      expect(await proxy.method()).to.equal(10);
    });

    it("one description for plain objects with the same names, each of which runs its own functions", async () => {
      const { api } = await overSocket({ make: (name, value) => remote({ [name]: () => value }) });
      const [a, b, c] = [await api.make("get", 1), await api.make("get", 2), await api.make("other", 3)];
      expect(Object.getPrototypeOf(a)).to.equal(Object.getPrototypeOf(b));
      expect([await a.get(), await b.get(), c.get, await c.other()]).to.deep.equal([1, 2, undefined, 3]);
    });

    it("the own functions of a module, an object without a prototype, or one from another realm", async () => {
      const bare = Object.assign(Object.create(null), { double: (value) => 2 * value });
      const compiled = Object.defineProperties(
        {},
        { __esModule: { value: true }, double: { get: () => bare.double, enumerable: true } },
      );
      const native = await import("data:text/javascript,export const double = (value) => 2 * value, one = 1" as string);
      for (const root of [module, native, compiled, bare, runInNewContext("({ double: (value) => 2 * value })")]) {
        const { api } = await overSocket(root);
        expect(methodsOf(api)).to.deep.equal(["double"]);
        expect(await api.double(2)).to.equal(4);
      }
    });

    it("only the call itself for a function, without a `this`", async () => {
      const { original } = class {
        static original(this: unknown, ...args) {
          return [this, args];
        }
      };
      const { proxy } = await proxyOf(Object.assign(original, { extra() {} }));
      expect(typeof proxy).to.equal("function");
      expect(proxy.extra).to.equal(undefined);
      expect(await proxy(1, 2)).to.deep.equal([undefined, [1, 2]]);
      expect(await proxy.call({ other: 1 }, 3)).to.deep.equal([undefined, [3]]);
    });

    it("a method as it is now, and a clear failure once it is gone", async () => {
      const object: any = remote({ get: () => 1 });
      const { proxy } = await proxyOf(object);
      object.get = () => 2;
      expect(await proxy.get()).to.equal(2);
      delete object.get;
      expect(await rejection(proxy.get())).to.be.instanceOf(RMICallForbiddenError);
    });
  });

  describe("calls", () => {
    it("return native promises", async () => {
      const { proxy, api } = await proxyOf(() => 1);
      for (const call of [api.get(), proxy()]) {
        expect(types.isPromise(call) && Object.getPrototypeOf(call) === Promise.prototype).to.equal(true);
        await call;
      }
    });

    it("start in the order in which they were made, across objects and frames", async () => {
      const started: number[] = [];
      const note = (index) => void started.push(index);
      const { api } = await overSocket({ note, slow: async (index) => note(index), fn: () => note });
      const callers = [(index) => api.note(index), (index) => api.slow(index, new Uint8Array(1000)), await api.fn()];
      const indices = Array.from({ length: 1000 }, (_, index) => index);
      await Promise.all(indices.map((index) => callers[index % 3](index)));
      expect(started).to.deep.equal(indices);
    });

    it("never wait for an earlier one to finish", async () => {
      const gate = deferred();
      const { api } = await overSocket({ wait: () => gate.promise, open: (value) => gate.resolve(value) });
      const waiting = Array.from({ length: 500 }, () => api.wait());
      await api.open("opened");
      expect(new Set(await Promise.all(waiting))).to.deep.equal(new Set(["opened"]));
    });

    it("capture their arguments when they are made", async () => {
      const { api } = await overSocket({ echo: (value) => value });
      const argument = { list: [1], bytes: new Uint8Array(100_000) };
      const call = api.echo(argument);
      argument.list.push(2);
      argument.bytes.fill(1);
      const { list, bytes } = await call;
      expect([list, bytes.includes(1)]).to.deep.equal([[1], false]);
    });

    it("nest callbacks to any depth", async () => {
      const descend = async (depth, other) =>
        depth === 0 ? 0 : 1 + (await other(depth - 1, (...a) => descend(a[0], a[1])));
      const { api, client, served } = await overSocket({ descend });
      expect(await api.descend(500, descend)).to.equal(500);
      await untilEmpty([client, served], collectUntil);
    });
  });

  describe("identity", () => {
    it("is stable, so off(listener) undoes on(listener)", async () => {
      const emitter = new EventEmitter();
      const { api } = await overSocket({
        on: (listener) => void emitter.on("tick", listener),
        off: (listener) => void emitter.off("tick", listener),
        tick: (value) => emitter.emit("tick", value),
      });
      const heard: number[] = [];
      const listener = (value) => void heard.push(value);
      await api.on(listener);
      expect(await api.tick(1)).to.equal(true);
      await api.off(listener);
      expect(await api.tick(2)).to.equal(false);
      expect(heard).to.deep.equal([1]);
    });

    it("holds at any depth, in both directions", async () => {
      const nest = (object) => ({ list: [[object]], map: new Map([[object, object]]), set: new Set([object]) });
      const flatten = ({ list, map, set }) => [list[0][0], ...map.keys(), ...map.values(), ...set];
      const original = new Counter();
      const { api } = await overSocket({
        get: () => nest(original),
        check: (nested) => flatten(nested).map((object) => object === original),
        advance: (nested) => Promise.all(flatten(nested).map((counter) => counter.next())),
      });
      const found = new Set(flatten(await api.get()));
      expect([...found].map(isRemoteObject)).to.deep.equal([true]);
      expect(await api.check(nest([...found][0]))).to.deep.equal([true, true, true, true]);
      expect(await api.advance(nest(new Counter()))).to.deep.equal([1, 2, 3, 4]);
    });

    it("brings a proxy home as its original, and a view of it too", async () => {
      const original = new Counter();
      const { api } = await overSocket({ get: () => original, owns: (given) => given === original, echo: (x) => x });
      const counter = await api.get();
      expect(await api.owns(counter)).to.equal(true);
      expect(await api.owns(withOptions(counter, { timeout: 30_000 }))).to.equal(true);
      for (const own of [new Counter(), () => {}, remote({})]) expect(await api.echo(own)).to.equal(own);
    });

    it("covers the root, which is not counted", async () => {
      class Api {
        self() {
          return this;
        }
        is(other) {
          return other === this;
        }
      }
      const { api, client, served } = await overSocket(new Api());
      expect(await api.self()).to.equal(api);
      expect(await api.is(api)).to.equal(true);
      release(api);
      expect(await api.is(api)).to.equal(true);
      expect(tables(client, served)).to.deep.equal([0, 0, 0, 0]);
    });

    it("is told by isRemoteObject and isSameLocationRemoteObjects", async () => {
      const server = await startServer({ root: { counter: () => new Counter(), fn: () => () => {} } });
      const [{ root: api }, { root: other }] = [await startClient(server.url), await startClient(server.url)];
      const [counter, fn] = [await api.counter(), await api.fn()];
      expect([api, counter, fn].map(isRemoteObject)).to.deep.equal([true, true, true]);
      for (const local of [new Counter(), remote({}), () => {}, { ...counter }, null, undefined, 1, "text"]) {
        expect(isRemoteObject(local)).to.equal(false);
        expect(isSameLocationRemoteObjects(local, local)).to.equal(false);
        expect(isSameLocationRemoteObjects(api, local)).to.equal(false);
      }
      expect(isSameLocationRemoteObjects(counter, fn) && isSameLocationRemoteObjects(api, counter)).to.equal(true);
      expect(isSameLocationRemoteObjects(api, other)).to.equal(false);
    });
  });

  describe("that are sent to a third party", () => {
    /** The owner's object is reached by `far` through `middle`. */
    async function chain(root: object) {
      const owner = await overSocket(root);
      const middle = await overSocket({ get: () => owner.api.get(), echo: (value) => value, root: () => owner.api });
      return { owner, middle, far: middle.api, ends: [owner.served, owner.client, middle.served, middle.client] };
    }

    it("are relayed, with their identity, callbacks and errors", async () => {
      const original = remote({
        apply: (callback) => callback(new Counter()),
        is: (given) => given === original,
        fail() {
          throw new RangeError("too far");
        },
      });
      const { far } = await chain({ get: () => original });
      const relayed = await far.get();
      expect(methodsOf(relayed)).to.deep.equal(["apply", "fail", "is"]);
      expect(await far.get()).to.equal(relayed);
      expect(await (await far.root()).get()).to.equal(relayed);
      expect(await relayed.is(relayed)).to.equal(true);
      expect(await relayed.apply((counter) => counter.next())).to.equal(1);
      expect(await rejection(relayed.fail()))
        .to.be.instanceOf(RangeError)
        .with.property("message", "too far");
    });

    it("are relayed between two clients of one server", async () => {
      let kept;
      const server = await startServer({ root: { put: (value) => void (kept = value), take: () => kept } });
      const [giver, taker] = [await startClient(server.url), await startClient(server.url)];
      const double = (value) => 2 * value;
      await giver.root.put(double);
      expect(await (await taker.root.take())(2)).to.equal(4);
      expect(await giver.root.take()).to.equal(double);
    });

    it("free the original when the third party drops them", async () => {
      const original = new Counter();
      const { far, ends } = await chain({ get: () => original });
      expect(await far.get().then((counter) => counter.next())).to.equal(1);
      await untilEmpty(ends, collectUntil);
      expect(original.unreferenced).to.equal(1);
    });

    it("fail clearly when the relay has lost the owner, and leave the rest working", async () => {
      const { far, owner } = await chain({ get: () => new Counter() });
      const counter = await far.get();
      await owner.client.closeWait();
      expect(await rejection(counter.next()))
        .to.be.instanceOf(RMIResourceUnavailableError)
        .with.property("outcome", "not-run");
      expect(await far.echo(1)).to.equal(1);
    });
  });

  describe("of unmarked classes", () => {
    class Row {
      destroyed = false;
      destroy() {
        return (this.destroyed = true);
      }
    }

    it("are refused, with the class, the path and the ways out, and fail only that call", async () => {
      let runs = 0;
      const { api, client, served } = await overSocket({ save: () => ++runs, load: () => ({ rows: [1, new Row()] }) });
      const [sending, returning, fine] = await Promise.all([
        rejection(api.save(1, { "a b": [new Row()] })),
        rejection(api.load()),
        api.save(),
      ]);
      for (const error of [sending, returning]) {
        expect(error).to.be.instanceOf(RMITransferError);
        for (const word of ["Row", "RemoteObject", "remote()", "@RMISerialize", "autoRemote"]) {
          expect(error.message).to.include(word);
        }
      }
      expect(sending.message).to.include('"save"').and.include('arguments[1]["a b"][0]');
      expect(returning.message).to.include('"load"').and.include("result.rows[1]");
      expect([sending.outcome, returning.outcome, fine]).to.deep.equal(["not-run", "ran", 1]);
      expect(tables(client, served)).to.deep.equal([0, 0, 0, 0]);
    });

    it("are made by remote(), for that instance alone", async () => {
      const { api } = await overSocket({ marked: () => remote(new Row()), unmarked: () => new Row() });
      expect(await (await api.marked()).destroy()).to.equal(true);
      expect(await rejection(api.unmarked())).to.be.instanceOf(RMITransferError);
    });

    it("are made by autoRemote, on the side that sets it, while values still travel as values", async () => {
      const row = new Row();
      const values = [{ a: 1 }, new Date(1), new Map([[1, 2]]), new Uint8Array(1)];
      const { api } = await overSocket({ load: () => ({ row, values }), save() {} }, { autoRemote: true });
      const loaded = await api.load();
      expect(loaded.values).to.deep.equal(values);
      expect(methodsOf(loaded.row)).to.deep.equal(["destroy"]);
      await loaded.row.destroy();
      expect(row.destroyed).to.equal(true);
      expect((await api.load()).row).to.equal(loaded.row);
      expect(await rejection(api.save(new Row()))).to.be.instanceOf(RMITransferError);
    });

    it("are not made for one connection because another has autoRemote", async () => {
      const row = new Row();
      await (await overSocket({ load: () => row }, { autoRemote: true })).api.load();
      const { api } = await overSocket({ load: () => row });
      expect(await rejection(api.load())).to.be.instanceOf(RMITransferError);
    });
  });
});
