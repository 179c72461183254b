import { EventEmitter } from "node:events";
import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import {
  RMICallForbiddenError,
  RMIConfigurationError,
  RMILimitError,
  RMIResourceUnavailableError,
  RMIStub,
  RemoteObject,
  isRemoteObject,
  onUnreferenced,
} from "farcall";
import fc from "fast-check";
import { cleanUp } from "../../support/clean-up.js";
import { inMemory, overSocket, startServer, tables, untilEmpty } from "../../support/connections.js";
import { collect, collectUntil, deferred, nextEvent, rejection, until } from "../../support/waiting.js";

class Node extends RemoteObject {
  kept: unknown;
  freed = 0;
  keep(other: unknown) {
    this.kept = other;
  }
  make() {
    return new Node();
  }
  echo(value: unknown) {
    return value;
  }
  [onUnreferenced]() {
    this.freed++;
  }
}

/** Both ends have a root. `settle` waits until each has heard all that the other has said. */
async function bothEnds(root: object = new Node()) {
  const ends = await inMemory(root, {}, { root: new Node() });
  const settle = () => ends.client.getRemoteContextVariable("");
  return { ...ends, settle };
}

async function expectUnavailable(call: Promise<unknown>) {
  expect(await rejection(call)).to.be.instanceOf(RMIResourceUnavailableError);
}

describe("context variables", () => {
  it("are undefined when not set, and can be set, replaced and removed, on either end", async () => {
    const { client, served } = await inMemory({});
    for (const [owner, peer] of [
      [served, client],
      [client, served],
    ]) {
      for (const name of ["missing", "__proto__", "constructor"]) {
        expect(await peer.getRemoteContextVariable(name)).to.equal(undefined);
      }
      const first = { name: () => "first" };
      owner.putContextVariable("it", first);
      const proxy = await peer.getRemoteContextVariable<any>("it");
      expect([owner.getLocalContextVariable("it"), peer.getLocalContextVariable("it")]).to.deep.equal([
        first,
        undefined,
      ]);
      expect(await peer.getRemoteContextVariable("it")).to.equal(proxy);
      owner.putContextVariable("it", () => "second");
      expect(await (await peer.getRemoteContextVariable<any>("it"))()).to.equal("second");
      owner.putContextVariable("it", null);
      expect(await peer.getRemoteContextVariable("it")).to.equal(undefined);
      expect(await proxy.name()).to.equal("first");
    }
  });

  it("give a primitive as it is, even a falsy one", async () => {
    const { client, served } = await inMemory({});
    for (const value of [0, false, "", "text"]) {
      served.putContextVariable("it", value);
      expect(await client.getRemoteContextVariable("it")).to.equal(value);
    }
  });
});

describe("remote construction and static calls", () => {
  @RMIStub("test.Store")
  class Store {
    async kind() {
      return "none";
    }
  }
  class DiskStore extends Store {
    override async kind() {
      return "disk";
    }
  }
  class MemoryStore extends Store {
    override async kind() {
      return "memory";
    }
  }
  class Tally extends EventEmitter {
    static field = () => "field";
    constructor(readonly start: number) {
      super();
      if (start < 0) throw new RangeError("negative");
    }
    get() {
      return this.start;
    }
    static describe(prefix: string) {
      return prefix + String(this === Tally);
    }
    static _hidden() {}
  }

  it("reach nothing by default, and the error names the option", async () => {
    const { client } = await inMemory(new DiskStore());
    for (const call of [client.newRemoteInstance(Store), client.invokeRemoteStaticMethod(Tally, "describe", "")]) {
      const error = await rejection(call);
      expect(error).to.be.instanceOf(RMICallForbiddenError);
      expect(error.message).to.include("constructible");
    }
  });

  it("find a class by itself, by its name, by its stub, or by its key", async () => {
    const { client } = await inMemory({}, { constructible: [DiskStore, MemoryStore] });
    const kinds = [Store, "test.Store", DiskStore, MemoryStore, "MemoryStore"].map(async (type) => {
      const store = await client.newRemoteInstance<Store>(type);
      expect(store).to.be.instanceOf(Store).and.satisfy(isRemoteObject);
      return store.kind();
    });
    expect(await Promise.all(kinds)).to.deep.equal(["disk", "disk", "disk", "memory", "memory"]);

    const keyed = await inMemory({}, { constructible: { "test.Store": MemoryStore } });
    expect(await (await keyed.client.newRemoteInstance(Store)).kind()).to.equal("memory");
    expect(await rejection(keyed.client.newRemoteInstance(DiskStore))).to.be.instanceOf(RMICallForbiddenError);
  });

  it("pass arguments, and what the constructor throws", async () => {
    const { client } = await inMemory({}, { constructible: [Tally] });
    expect(await (await client.newRemoteInstance(Tally, 5)).get()).to.equal(5);
    expect(await rejection(client.newRemoteInstance(Tally, -1))).to.be.instanceOf(RangeError);
    expect(await client.invokeRemoteStaticMethod(Tally, "describe", "this is ")).to.equal("this is true");
  });

  it("reach no static field, such as those of EventEmitter", async () => {
    const { client } = await inMemory({}, { constructible: [Tally] });
    for (const name of ["field", "_hidden", "setMaxListeners", "get"]) {
      expect(await rejection(client.invokeRemoteStaticMethod("Tally", name, 10))).to.be.instanceOf(
        RMICallForbiddenError,
      );
    }
  });
});

describe("a scope", () => {
  it("owns all that is reached through it, and frees it on both ends", async () => {
    const { client, served, api } = await inMemory(new Node(), { constructible: [Node] });
    const variable = new Node();
    served.putContextVariable("node", variable);
    const listener = new Node();
    const scope = client.newVariables();
    const made = await scope.root.make();
    await made.keep(listener);
    const reached = [
      scope.root,
      made,
      await made.make(),
      await scope.getRemoteContextVariable("node"),
      await scope.newRemoteInstance(Node),
    ];
    expect(tables(client, served)).to.deep.equal([1, 4, 4, 1]);
    scope.close();
    scope.close();
    await untilEmpty([client, served]);
    expect([listener.freed, variable.freed]).to.deep.equal([1, 1]);
    for (const proxy of [...reached, scope.root]) await expectUnavailable(proxy.make());
    await expectUnavailable(scope.getRemoteContextVariable("node"));
    await expectUnavailable(scope.newRemoteInstance(Node));
    expect(await api.echo(1)).to.equal(1);
  });

  it("has proxies of its own, which outlive another scope's", async () => {
    const shared = new Node();
    const { client, api } = await inMemory({ get: () => shared });
    const outside = await api.get();
    {
      using scope = client.newVariables();
      const inside = await scope.root.get();
      expect(inside)
        .to.equal(await scope.root.get())
        .and.not.equal(outside);
      await outside.keep(inside);
    }
    expect([await outside.echo(1), shared.kept, shared.freed]).to.have.ordered.members([1, shared, 0]);
  });

  it("frees a cycle that spans both sides, which no collector can", async () => {
    const { client, served } = await inMemory(new Node());
    const scope = client.getVariables("cycle");
    let collected = false;
    const registry = new FinalizationRegistry(() => (collected = true));
    await (async () => {
      const node = new Node();
      node.kept = await scope.root.make();
      await (node.kept as any).keep(node);
      registry.register(node, 0);
    })();
    await collect();
    await collect();
    expect(tables(client, served)).to.deep.equal([1, 1, 1, 1]);
    scope.close();
    await untilEmpty([client, served]);
    await collectUntil(() => collected);
    registry.unregister(registry);
  });

  it("lets calls in flight finish when it closes, but for the references that they need", async () => {
    const gate = deferred();
    const root = {
      value: () => gate.promise.then(() => 1),
      reference: () => gate.promise.then(() => new Node()),
      callBack: (callback) => gate.promise.then(callback),
    };
    const { client, served, settle } = await bothEnds(root);
    const scope = client.getVariables("busy");
    const [value, reference, callBack] = [scope.root.value(), scope.root.reference(), scope.root.callBack(() => {})];
    scope.close();
    await settle();
    gate.resolve();
    expect(await value).to.equal(1);
    expect(await rejection(reference))
      .to.be.instanceOf(RMIResourceUnavailableError)
      .and.include({ outcome: "ran" });
    await expectUnavailable(callBack);
    await untilEmpty([client, served]);
  });

  it("gives back the references of a reply that crosses its closing", async () => {
    const { client, served } = await inMemory(new Node());
    const scope = client.newVariables();
    const call = scope.root.make();
    scope.close();
    await expectUnavailable(call);
    await untilEmpty([client, served]);
  });

  it("ends its streams at their source", async () => {
    const stopped = deferred();
    const { client, served } = await inMemory({ watch: () => new ReadableStream({ cancel: stopped.resolve }) });
    const scope = client.newVariables();
    const next = (await scope.root.watch()).getReader().read();
    scope.close();
    await Promise.all([expectUnavailable(next), stopped.promise, untilEmpty([client, served])]);
  });

  it("is freed with the connection if it is still held, and can then be closed or opened harmlessly", async () => {
    const { client, served, settle } = await bothEnds();
    const [here, there] = [client.getVariables("held"), served.getVariables("held")];
    const listener = new Node();
    const made = await here.root.make();
    await made.keep(listener);
    await settle();
    await Promise.all([client.closeWait(), nextEvent(served, "close")]);
    expect([...tables(client, served), listener.freed]).to.deep.equal([0, 0, 0, 0, 1]);
    for (const proxy of [made, here.root, there.root, client.newVariables().root])
      await expectUnavailable(proxy.make());
    here.close();
    there.close();
  });

  it("is held again in a new session, with its root and its variables", async () => {
    const setupConnection = (connection) => connection.putContextVariable("node", new Node());
    const { client, server } = await overSocket(
      new Node(),
      { setupConnection },
      { reconnect: { minDelay: 5, maxDelay: 20 } },
    );
    const scope = client.getVariables("kept");
    const { root } = scope;
    const [old, variable] = [await root.make(), await scope.getRemoteContextVariable<any>("node")];
    const renewed = nextEvent(client, "session");
    await server.closeWait();
    const openedMeanwhile = client.newVariables();
    const next = await startServer({ port: server.port, root: new Node(), setupConnection });
    await renewed;
    await expectUnavailable(old.make());
    const made = [await root.make(), await variable.make(), await openedMeanwhile.root.make()];
    expect(tables(...next.connections)).to.deep.equal([made.length + 1, 0]);
    scope.close();
    openedMeanwhile.close();
    await untilEmpty([client, ...next.connections]);
  });

  it("has a bounded name and number, and a closed one makes room", async () => {
    const { client, api } = await inMemory(new Node());
    for (const name of ["a".repeat(257), "\ud800", 1 as never]) {
      expect(() => client.getVariables(name)).to.throw(RMIConfigurationError);
    }
    const scopes = Array.from({ length: 4096 }, () => client.newVariables());
    expect(() => client.getVariables("one more")).to.throw(RMILimitError);
    scopes[0].close();
    expect([await client.getVariables("a".repeat(256)).root.echo(1), await api.echo(2)]).to.deep.equal([1, 2]);
  });
});

describe("a named scope", () => {
  it("opened from both ends at once is one scope, which closes with the last hold", async () => {
    const shared = new Node();
    const { client, served, settle } = await bothEnds({ get: () => shared });
    const holds = [client.getVariables("job"), served.getVariables("job"), client.getVariables("job")];
    const [near, far] = await Promise.all([holds[0].root.get(), holds[1].root.make()]);
    // The same object, sent by a call that the other end started, has the same proxy.
    await far.keep(shared);
    expect(client.statistics.imports).to.equal(1);

    for (const hold of holds) {
      expect([await near.echo(1), await far.echo(2)]).to.deep.equal([1, 2]);
      hold.close();
      hold.close();
      await settle();
    }
    await untilEmpty([client, served]);
    await Promise.all([expectUnavailable(near.make()), expectUnavailable(far.make())]);

    const again = await client.getVariables("job").root.get();
    expect(again).to.not.equal(near);
    expect(await again.echo(3)).to.equal(3);
  });

  // The client closes the last hold that it knows of, while the server's SCOPE message is on its way to it.
  it("closed on one end just as the other takes hold loses its old contents, and goes on working", async () => {
    const root = new Node();
    const { client, served, settle } = await bothEnds(root);
    const first = client.getVariables("job");
    const old = await first.root.make();
    await first.root.keep(new Node());

    first.close();
    const second = served.getVariables("job");
    const [fresh, stale] = [second.root.make(), (root.kept as any).make()];
    await Promise.all([expectUnavailable(stale), expectUnavailable(old.make())]);
    expect(await (await fresh).echo(1)).to.equal(1);
    await until(() => served.statistics.exports === 0);
    second.close();
    await settle();
    await untilEmpty([client, served]);
  });

  it("leaves nothing behind, whatever the order of holds, closes and calls on both ends", async () => {
    const step = fc.tuple(fc.constantFrom("hold", "close", "root", "call", "wait"), fc.nat(1), fc.nat(7));
    const property = fc.asyncProperty(fc.array(step, { maxLength: 60, size: "max" }), async (steps) => {
      const { client, served, settle } = await bothEnds();
      const ends = [client, served].map((connection) => ({ connection, holds: [] as any[], proxies: [] as any[] }));
      const listeners = [new Node(), new Node()];
      const calls: Promise<unknown>[] = [];
      for (const [action, side, pick] of steps) {
        const { connection, holds, proxies } = ends[side];
        const target = action === "root" ? holds.at(-1)?.root : proxies[pick % proxies.length];
        if (action === "hold") holds.push(connection.getVariables(`scope ${pick % 2}`));
        else if (action === "close") holds.splice(pick % holds.length, 1)[0]?.close();
        else if (action === "wait") await setImmediate();
        else if (target) {
          const call = target.make(listeners[side]).then((made) => proxies.push(made));
          calls.push(call.catch((error) => expect(error).to.be.instanceOf(RMIResourceUnavailableError)));
        }
      }
      await Promise.all(calls);
      for (const { holds } of ends) for (const hold of holds) hold.close();
      await settle();
      await settle();
      expect(tables(client, served)).to.deep.equal([0, 0, 0, 0]);
      await cleanUp();
    });
    await fc.assert(property, { seed: 3, numRuns: 300 });
  });
});
