import { decode } from "cborg";
import { expect } from "chai";
import {
  RMIIdempotent,
  RemoteObject,
  currentCall,
  declared,
  defineStub,
  keep,
  memoryTransportPair,
  oneWay,
  openMailbox,
  pipeline,
  send,
  withOptions,
} from "farcall";
import * as everything from "farcall";
import * as core from "farcall/core";
import { afterTest } from "../support/clean-up.js";
import { overSocket, startServer, untilEmpty } from "../support/connections.js";
import { control, raise } from "../support/raw-peer.js";
import { Relay } from "../support/relay.js";
import { collectUntil, deferred, rejection, until } from "../support/waiting.js";

class Counter extends RemoteObject {
  #count = 0;
  next() {
    return ++this.#count;
  }
}

const root = {
  echo: (value) => value,
  back: (callback, ...args) => callback(...args),
  counter: () => new Counter(),
  fail: () => Promise.reject(new RangeError("no")),
  async *count() {
    yield* [1, 2, 3];
  },
};

async function meet(features?: core.Feature[], options = {}, served: object = root) {
  const server = await startServer({ root: served });
  const relay = await Relay.to(server.port);
  const client = await core.connect<any>(relay.url, {
    features,
    reconnect: { minDelay: 1 },
    closeTimeout: 200,
    ...options,
  });
  afterTest(() => client.closeWait());
  return { client, api: client.root, served: server.connections[0] as any, relay };
}

/** Ends the session that serves the present call, in a way that has the client dial again. */
function loseSession() {
  (currentCall()!.connection as any).endpoint.session.link.end({ retry: true });
}

function expectMissing(error, name: string) {
  expect(error.code).to.equal("RMI_CONFIGURATION");
  expect(error.message).to.include(`"farcall/core" needs \`${name}\``);
}

function thrownBy(run: () => unknown) {
  return rejection(new Promise((resolve) => resolve(run())));
}

describe("farcall/core", () => {
  it("exports the same objects as farcall, but for connect, and the features", () => {
    const differing = Object.keys({ ...everything, ...core }).filter((name) => core[name] !== everything[name]);
    expect(differing).to.have.members([
      "connect",
      "liveValues",
      "pipelining",
      "scopes",
      "observability",
      "heldCalls",
      "streams",
    ]);
  });

  it("has calls, callbacks, values, errors, garbage collection and resume without any feature", async () => {
    const { api, client, served, relay } = await meet();
    const value = { when: new Date(5), set: new Set([1n]) };
    expect(await api.back((given) => api.echo(given), value)).to.deep.equal(value);
    expect(await rejection(api.fail())).to.be.instanceOf(RangeError);
    await (async () => {
      const counter = await api.counter();
      relay.cut();
      expect([await counter.next(), await counter.next()]).to.deep.equal([1, 2]);
    })();
    await untilEmpty([client, served], collectUntil);
  });

  it("takes nothing but features in `features`", async () => {
    for (const features of [["scopes"], [undefined], core.scopes] as any[]) {
      expect((await rejection(meet(features))).message).to.include("features must be an array");
    }
  });

  describe("without liveValues", () => {
    const values = () => [
      Promise.resolve(1),
      new AbortController().signal,
      new ReadableStream(),
      new WritableStream(),
      new Blob(["x"]),
      root.count(),
    ];

    it("fails the call that sends one, before it leaves", async () => {
      const { api } = await meet();
      for (const value of values()) {
        const error = await rejection(api.echo([value]));
        expectMissing(error, "liveValues");
        expect(error.outcome).to.equal("not-run");
      }
    });

    it("fails the call that brings one, stops its source, and keeps the session", async () => {
      const stopped = deferred();
      const stream = () => new ReadableStream({ pull: (to) => to.enqueue(new Counter()), cancel: stopped.resolve });
      const { api, client, served } = await meet([], { root }, { ...root, stream });
      expectMissing(await rejection(api.stream()), "liveValues");
      expectMissing(await stopped.promise, "liveValues");
      for (const value of values()) expectMissing(await rejection(served.root.echo(value)), "liveValues");
      await untilEmpty([client, served], collectUntil);
      expect([await api.echo(1), client.state]).to.deep.equal([1, "open"]);
    });
  });

  describe("without pipelining", () => {
    it("fails a pipeline, and a pending result among the arguments", async () => {
      const { api } = await meet();
      expectMissing(await rejection(pipeline<any>(api).counter().next()), "pipelining");
      const other = await meet([core.pipelining]);
      expectMissing(await rejection(api.echo(pipeline<any>(other.api).echo(1))), "pipelining");
    });

    it("is pipelined to step by step", async () => {
      const { served } = await meet([], { root });
      expect(await pipeline<any>(served.root).counter().next()).to.equal(1);
    });

    it("says so in its handshake, whatever else the process has imported or started", async () => {
      const stated = async (connect, options) => {
        const [near, far] = memoryTransportPair();
        const hello = deferred();
        far.open({ message: hello.resolve, progress() {}, close() {} });
        const connecting = connect(near, options);
        const tokens = decode(await hello.promise)[2];
        far.close();
        await rejection(connecting);
        expect(tokens[0]).to.equal(control.HELLO);
        return raise(tokens, 4).pipelines;
      };
      await startServer();
      expect(await stated(core.connect, {})).to.equal(false);
      expect(await stated(core.connect, { features: [core.pipelining] })).to.equal(true);
      expect(await stated(everything.connect, {})).to.equal(true);
    });
  });

  describe("without scopes", () => {
    it("fails their use here", async () => {
      const { client } = await meet();
      for (const use of [
        () => client.newVariables(),
        () => client.getVariables("shared"),
        () => client.putContextVariable("name", {}),
        () => client.getRemoteContextVariable("name"),
        () => client.newRemoteInstance("Counter"),
        () => client.invokeRemoteStaticMethod(Counter as any, "make"),
        () => openMailbox(client, "box"),
        () => send(client, "box", 1),
      ]) {
        expectMissing(await thrownBy(use), "scopes");
      }
    });

    it("fails the peer's calls that need them, and keeps the session", async () => {
      const { served } = await meet([], { root });
      const scope = served.newVariables();
      expectMissing(await rejection(scope.root.counter()), "scopes");
      expectMissing(await rejection(served.root.echo(scope.root)), "scopes");
      expectMissing(await rejection(served.getRemoteContextVariable("name")), "scopes");
      scope.close();
      expect(await served.root.echo(1)).to.equal(1);
    });
  });

  describe("without heldCalls", () => {
    it("refuses reconnect.holdCalls", async () => {
      expectMissing(await rejection(meet([], { reconnect: { holdCalls: 1000 } })), "heldCalls");
      expect(await (await meet([], { reconnect: { holdCalls: 0 } })).api.echo(1)).to.equal(1);
    });

    it("fails an idempotent call before it leaves, even once keep is in use", async () => {
      const { api, client } = await meet();
      const idempotent = withOptions(api, { idempotent: true });
      expectMissing(await rejection(idempotent.echo(1)), "heldCalls");
      using _counter = await keep(client, () => api.counter());
      const error = await rejection(idempotent.echo(1));
      expectMissing(error, "heldCalls");
      expect(error.outcome).to.equal("not-run");

      const reported = deferred();
      client.on("error", reported.resolve);
      oneWay(idempotent).echo(1);
      expectMissing(await reported.promise, "heldCalls");
    });

    it("relays a peer's idempotent call, with its key", async () => {
      const { api } = await meet([], {}, { key: () => currentCall()!.key });
      const { api: gateway } = await overSocket({ upstream: () => api });
      expect(await withOptions(await gateway.upstream(), { idempotent: true }).key()).to.be.a("string");
    });

    it("fails a method with @RMIIdempotent", async () => {
      class Echo {
        echo(value: number): Promise<number> {
          return declared(value);
        }
      }
      defineStub(Echo, "core.Echo", { echo: [RMIIdempotent()] });
      const { api } = await meet([], { stub: Echo }, new (class extends Echo {})());
      expectMissing(await rejection(api.echo(1)), "heldCalls");
    });

    it("keeps a proxy, whose calls wait for the next session", async () => {
      const { api, client } = await meet([], {}, { ...root, loseSession });
      const counter = await keep(client, () => api.counter());
      expect(await counter.next()).to.equal(1);
      await rejection(api.loseSession());
      expect(await counter.next()).to.equal(1);
    });
  });

  it("logs in again without any feature, when either end asks", async () => {
    let logins = 0;
    const server = await startServer({ root, authenticate: () => ++logins, reauthenticateAfter: 200 });
    const client = await core.connect<any>(server.url, { auth: () => "token" });
    afterTest(() => client.closeWait());
    await client.reauthenticate();
    await server.connections[0].reauthenticate();
    expect(logins).to.be.at.least(3);
    const asked = logins;
    await until(async () => (await client.root.echo(1)) && logins > asked);
    expect(client.state).to.equal("open");
  });

  it("fails statistics of methods and a trace without observability", async () => {
    for (const options of [{ collectStatistics: true }, { traceLevel: 1 }]) {
      expectMissing(await rejection(meet([], options)), "observability");
    }
    const { client } = await meet();
    expectMissing(await thrownBy(() => (client.traceLevel = 2)), "observability");
    expect(client.statistics).to.include({ pendingCalls: 0 });
  });

  describe("with one feature alone", () => {
    it("streams", async () => {
      const items: number[] = [];
      for await (const item of await (await meet([core.liveValues])).api.count()) items.push(item);
      expect(items).to.deep.equal([1, 2, 3]);
    });

    it("pipelines", async () => {
      const { api, client } = await meet([core.pipelining]);
      const next = pipeline<any>(api).counter().next();
      expect([client.statistics.pendingCalls, await next]).to.deep.equal([2, 1]);
    });

    it("has scopes", async () => {
      const { client, served } = await meet([core.scopes]);
      const scope = client.newVariables();
      const counter = await scope.root.counter();
      scope.close();
      await untilEmpty([client, served]);
      expect((await rejection(counter.next())).message).to.include("its scope is closed");
    });

    it("binds a context variable anew in the next session", async () => {
      const setupConnection = (connection) => connection.putContextVariable("counter", new Counter());
      const server = await startServer({ root: { loseSession }, setupConnection });
      const client = await core.connect<any>(server.url, { features: [core.scopes], reconnect: { minDelay: 1 } });
      afterTest(() => client.closeWait());
      const counter = (await client.getRemoteContextVariable<Counter>("counter"))!;
      const renewed = deferred();
      client.on("session", () => renewed.resolve(undefined));
      await rejection(client.root.loseSession());
      await renewed.promise;
      expect(await counter.next()).to.equal(1);
    });

    it("holds a call for the next session", async () => {
      const reconnect = { minDelay: 20, holdCalls: 5000 };
      const { api, client } = await meet([core.heldCalls], { reconnect }, { ...root, loseSession });
      await rejection(api.loseSession());
      expect(client.state).to.equal("reconnecting");
      expect(await api.echo(1)).to.equal(1);
    });

    it("sends an idempotent call again", async () => {
      const keys: unknown[] = [];
      const order = () => (keys.push(currentCall()!.key) === 1 ? loseSession() : "done");
      const { api } = await meet([core.heldCalls], {}, { order });
      expect(await withOptions(api, { idempotent: true }).order()).to.equal("done");
      expect(keys).to.deep.equal([keys[0], keys[0]]);
    });

    it("keeps statistics", async () => {
      const { api, client } = await meet([core.observability], { collectStatistics: true });
      await api.echo();
      expect(client.statistics.methods!.outgoing.echo.calls).to.equal(1);
    });
  });
});
