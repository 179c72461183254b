import { AsyncLocalStorage } from "node:async_hooks";
import { expect } from "chai";
import {
  RMIExceptionRethrow,
  RMIIdempotent,
  RMIKeep,
  RMILimitError,
  RMIRedirect,
  RemoteObject,
  currentCall,
  declared,
  defineStub,
  namespace,
  oneWay,
  pipeline,
  withOptions,
} from "farcall";
import { connectPool } from "farcall/pool";
import { overSocket, startServer } from "../support/connections.js";
import { healthy, inTurn, replicas, startPool } from "../support/pools.js";
import { Relay } from "../support/relay.js";
import { deferred, rejection, until } from "../support/waiting.js";

class Cart extends RemoteObject {
  constructor(readonly replica: number) {
    super();
  }
  where() {
    return this.replica;
  }
}

const rootOf = (replica: number) => ({
  who: () => replica,
  echo: (value) => value,
  cart: () => new Cart(replica),
  isOwn: (cart) => cart instanceof Cart,
  orders: namespace({ who: () => replica }),
});

describe("a pool's root", () => {
  it("spreads calls evenly, those in namespaces and with options too", async () => {
    const { api } = await replicas(3, rootOf);
    for (const call of [() => api.who(), () => api.orders.who(), () => withOptions(api, { timeout: 60_000 }).who()]) {
      expect((await inTurn(6, call)).join("")).to.match(/^(012|120|201)\1$/);
    }
  });

  it("spreads a rapid series of calls too", async () => {
    const servers = await Promise.all([0, 1, 2].map((n) => startServer({ root: rootOf(n) })));
    const pool = await startPool(servers.map(({ url }) => url));
    await until(() => healthy(pool) === 3);
    await inTurn(1000, () => pool.root.who());
    const served = (await inTurn(1000, () => pool.root.who())).join("");
    expect(served).to.include("0").and.include("1").and.include("2");
    expect(served).to.not.match(/(.)\1{64}/);
  });

  it("passes over a member that has calls in flight", async () => {
    const slow = deferred();
    const { api, pool } = await replicas(2, (n) => ({ who: () => n, slow: () => slow.promise.then(() => n) }));
    const call = api.slow();
    const busy = pool.members.findIndex(({ callsInFlight }) => callsInFlight === 1);
    expect(await inTurn(4, () => api.who())).to.deep.equal(Array(4).fill(1 - busy));
    slow.resolve();
    expect(await call).to.equal(busy);
  });

  it("leaves an object with its member, sends it back there, and pipelines to it", async () => {
    const { api } = await replicas(3, rootOf);
    const cart = await api.cart();
    expect(new Set(await inTurn(3, () => cart.where())).size).to.equal(1);
    expect(await inTurn(3, () => api.isOwn(cart))).to.deep.equal([true, true, true]);
    expect(await inTurn(3, () => pipeline<any>(api).cart().where())).to.have.members([0, 1, 2]);
  });

  it("makes one-way calls, and can be a gateway's root", async () => {
    const seen: number[] = [];
    const { api } = await replicas(2, (n) => ({ note: () => seen.push(n), who: () => n }));
    expect([oneWay<any>(api).note(), oneWay<any>(api).note()]).to.deep.equal([undefined, undefined]);
    await until(() => seen.length === 2);
    const gateway = await overSocket(api);
    expect(await inTurn(2, () => gateway.api.who())).to.have.members([0, 1]);
  });

  it("is an instance of its stub class, whose decorators apply", async () => {
    class Down extends Error {}
    class Shop {
      price(): Promise<number> {
        return declared();
      }
      double(): Promise<number> {
        return declared();
      }
      watch(): Promise<void> {
        return declared();
      }
      static async double(shop: Shop) {
        return 2 * (await shop.price());
      }
    }
    const decorators = {
      price: [RMIIdempotent(), RMIExceptionRethrow(Down)],
      double: [RMIRedirect()],
      watch: [RMIKeep()],
    };
    defineStub(Shop, "pool.Shop", decorators as never);
    class RealShop extends Shop {
      override async price() {
        return currentCall()!.key ? 21 : 0;
      }
    }
    const { api, pool } = await replicas(2, () => new RealShop(), { stub: Shop });
    expect([api instanceof Shop, await api.double()]).to.deep.equal([true, 42]);
    expect((await rejection(api.watch())).message).to.include("@RMIKeep needs one connection");
    await pool.closeWait();
    const error = await rejection(api.price());
    expect([error instanceof Down, error.cause.outcome]).to.deep.equal([true, "not-run"]);
    expect(error.message).to.include("the pool is closed");
  });

  it("has the methods of every release, and finds the member that has a new one", async () => {
    const { api } = await replicas(3, (n) => (n === 1 ? { fresh: () => n } : { old: () => n }));
    expect(await inTurn(4, () => api.fresh())).to.deep.equal([1, 1, 1, 1]);
  });
});

describe("a call in a pool", () => {
  it("moves on from a member that is at a limit, with its arguments as they were, and each attempt intercepted once", async () => {
    const attempts: unknown[] = [];
    const outgoing = (call, next) => {
      if (call.method === "echo") attempts.push(structuredClone((call.args = [[...call.args[0], "intercepted"]])[0]));
      return next();
    };
    const servers = await Promise.all(
      [0, 1].map((n) => startServer({ root: rootOf(n), limits: { maxCallsPerSecond: n ? Infinity : 0.001 } })),
    );
    for (const options of [{}, { interceptors: { outgoing } }]) {
      const pool = await startPool(
        servers.map(({ url }) => url),
        options,
      );
      await until(() => healthy(pool) === 2);
      await inTurn(2, () => pool.root.who());
      const results = await inTurn(2, () => {
        const list = ["given"];
        const call = pool.root.echo(list);
        list.push("changed later");
        return call;
      });
      const expected = "interceptors" in options ? ["given", "intercepted"] : ["given"];
      expect(results).to.deep.equal([expected, expected]);
    }
    expect(attempts.length).to.be.above(2);
  });

  it("does not move when its method throws, whatever the class", async () => {
    let runs = 0;
    const { api } = await replicas(3, () => ({ pay: () => (runs++, Promise.reject(new RMILimitError("no"))) }));
    await rejection(withOptions(api, { idempotent: true }).pay());
    expect(runs).to.equal(1);
  });

  it("moves from a dead member if it is idempotent, with its key, and otherwise fails as unknown", async () => {
    const keys: unknown[] = [];
    const root = (n) => ({ work: () => (keys.push(currentCall()!.key), n === 0 ? new Promise(() => {}) : n) });
    const { api, kill, servers } = await replicas(2, root, { reconnect: { resumeWindow: 2000 } });
    const plain = [api.work(), api.work()].map((call) => call.catch((error) => error.outcome));
    const repeatable = [0, 1].map(() => withOptions(api, { idempotent: true }).work());
    await until(() => servers[0].statistics.runningCalls === 2);
    kill(0);
    expect(await Promise.all(repeatable)).to.deep.equal([1, 1]);
    expect(await Promise.all(plain)).to.have.members(["unknown", 1]);
    expect([keys.length, new Set(keys.filter(Boolean)).size]).to.deep.equal([5, 2]);
  });

  it("survives a broken socket where it is, as on any connection", async () => {
    const done = deferred();
    let runs = 0;
    const { api, relays } = await replicas(1, () => ({ work: () => (runs++, done.promise) }));
    const call = api.work();
    await until(() => runs === 1);
    relays[0].cut();
    done.resolve("resumed");
    expect([await call, runs]).to.deep.equal(["resumed", 1]);
  });

  it('fails as "not-run" with no member up, at once or after holdCalls', async () => {
    for (const holdCalls of [0, 50]) {
      const { api, pool, kill } = await replicas(2, rootOf, { reconnect: { holdCalls } });
      [0, 1].forEach(kill);
      await until(() => healthy(pool) === 0);
      const error = await rejection(api.who());
      expect(error).to.include({ code: "RMI_IO_FAILURE", outcome: "not-run" });
      expect(error.message).to.include(holdCalls ? "within 50 ms" : "no member of the pool is healthy");
    }
  });

  it("waits for a member in order, in its caller's context, and within its timeout and its signal", async () => {
    const [storage, contexts, log] = [new AsyncLocalStorage(), [] as unknown[], [] as unknown[]];
    const outgoing = (_call, next) => (contexts.push(storage.getStore()), next());
    const options = { reconnect: { holdCalls: 30_000 }, interceptors: { outgoing } };
    const { api, pool, kill, relays } = await replicas(1, () => ({ note: (value) => log.push(value) }), options);
    kill(0);
    await until(() => healthy(pool) === 0);
    const calls = ["a", "b"].map((name) => storage.run(name, () => api.note(name)));
    const aborted = rejection(withOptions(api, { signal: AbortSignal.abort("enough") }).note("aborted"));
    const late = await rejection(withOptions(api, { timeout: 20 }).note("late"));
    expect([await aborted, late.code, late.outcome]).to.deep.equal(["enough", "RMI_TIMEOUT", "not-run"]);
    relays[0].refusing = false;
    await Promise.all(calls);
    expect([log, contexts]).to.deep.equal([
      ["a", "b"],
      // The interceptor also sees the two calls that fail while they wait.
      ["a", "b", undefined, undefined],
    ]);
  });
});

describe("a pool's addresses", () => {
  it("follow the function, and healthy members outlast an empty list, an error, and a list of dead replicas", async () => {
    const servers = await Promise.all([0, 1].map((n) => startServer({ root: rootOf(n) })));
    const dead = await Relay.to(servers[0].port);
    dead.refusing = true;
    let answer = (): any => [servers[0].url];
    let asked = 0;
    const errors = new Set<string>();
    const pool = await startPool(() => (asked++, answer()), {
      refreshEvery: 5,
      onError: (error: any) => errors.add(error.message),
    });
    for (answer of [
      () => [],
      () => Promise.reject(new Error("no DNS")),
      () => new Promise(() => {}),
      () => [dead.url],
    ]) {
      const before = asked;
      await until(() => asked > before + 2);
      expect(await pool.root.who()).to.equal(0);
    }
    expect([...errors]).to.include.members(["The pool's list of addresses is empty", "no DNS"]);
    answer = () => [servers[1].url];
    await until(() => servers[0].connections.length === 0);
    expect([pool.members.map(({ address }) => address), await pool.root.who()]).to.deep.equal([[servers[1].url], 1]);
  });

  it("make connectPool reject if none can be reached, unless it is to wait", async () => {
    const relay = await Relay.to((await startServer({ root: rootOf(0) })).port);
    relay.refusing = true;
    expect((await rejection(connectPool([relay.url]))).code).to.equal("RMI_IO_FAILURE");
    for (const wrong of [[], relay.url, [7]] as any[])
      expect((await rejection(connectPool(wrong))).code).to.equal("RMI_CONFIGURATION");
    expect((await rejection(connectPool([relay.url], { waitForServer: true, timeout: -1 }))).code).to.equal(
      "RMI_CONFIGURATION",
    );

    const [failed, controller] = [deferred(), new AbortController()];
    const givenUp = rejection(connectPool([relay.url], { waitForServer: true, signal: controller.signal }));
    const waiting = startPool([relay.url], { waitForServer: true, onError: failed.resolve });
    await failed.promise;
    controller.abort("enough");
    relay.refusing = false;
    expect([await givenUp, await (await waiting).root.who()]).to.deep.equal(["enough", 0]);
  });

  it("get a new connection after a server has closed theirs for good", async () => {
    const { api, pool, servers } = await replicas(1, rootOf);
    const first = pool.members[0].connection;
    await servers[0].connections[0].closeWait();
    await until(() => pool.members[0].connection !== first && healthy(pool) === 1);
    expect(await api.who()).to.equal(0);
  });
});
