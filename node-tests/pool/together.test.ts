// Where a pool meets the other features.
import { expect } from "chai";
import { RemoteObject, currentCall, oneWay, pipeline, release, withOptions } from "farcall";
import { overSocket, startServer } from "../support/connections.js";
import { healthy, inTurn, replicas, startPool } from "../support/pools.js";
import { deferred, rejection, until } from "../support/waiting.js";

class Cart extends RemoteObject {
  total() {
    return 7;
  }
}

const shop = (n: number) => ({
  who: () => n,
  cart: () => new Cart(),
  isOwn: (order) => (order.cart ?? order) instanceof Cart,
});
const never = () => new Promise(() => {});
const repeatable = (api) => withOptions(api, { idempotent: true });

describe("the arguments of a pool's call", () => {
  it("lead it to the member that owns an object inside them, or a pending result", async () => {
    const { api } = await replicas(3, shop);
    expect(await inTurn(3, () => api.isOwn(pipeline<any>(api).cart()))).to.deep.equal([true, true, true]);
    const cart = await api.cart();
    expect(await inTurn(3, () => api.isOwn({ cart }))).to.deep.equal([true, true, true]);
  });

  it("lead it to the member of a pending result inside them, before any member has returned an object", async () => {
    const { api } = await replicas(3, shop);
    expect(await api.isOwn({ cart: pipeline<any>(api).cart() })).to.equal(true);
  });

  it("lead it to the member of a pending result that an interceptor has delayed", async () => {
    const outgoing = async (_call, next) => (await Promise.resolve(), next());
    const { api } = await replicas(3, shop, { interceptors: { outgoing } });
    expect(await api.isOwn({ cart: pipeline<any>(api).cart() })).to.equal(true);
  });

  it("are read only once when no proxy or pending result can be inside them", async () => {
    const { api } = await replicas(2, shop);
    await pipeline<any>(api).who();
    let reads = 0;
    await api.isOwn({
      get cart() {
        return ++reads;
      },
    });
    expect(reads).to.equal(1);
  });

  it("keep it with that member while the socket is broken", async () => {
    const { api, pool, relays } = await replicas(2, shop);
    const pending = api.cart();
    const owner = pool.members.findIndex(({ callsInFlight }) => callsInFlight > 0);
    const cart = await pending;
    relays[owner].cut();
    await new Promise((resolve) => pool.members[owner].connection!.on("state", resolve));
    expect(await api.isOwn(cart)).to.equal(true);
  });

  it("keep an idempotent call where it is if one is a stream, so that it survives a broken socket", async () => {
    const [started, rest] = [deferred(), deferred()];
    const root = (n) => ({
      async sum(numbers) {
        started.resolve(n);
        let sum = 0;
        for await (const number of numbers) sum += number;
        return sum;
      },
    });
    async function* numbers() {
      yield 1;
      yield await rest.promise;
    }
    const { api, relays } = await replicas(2, root);
    const call = repeatable(api).sum(numbers());
    relays[await started.promise].cut();
    rest.resolve(2);
    expect(await call).to.equal(3);
  });

  it("move with it, if they are a signal, a promise and a callback", async () => {
    const started = deferred();
    let runs = 0;
    const root = (n) => ({
      async work(signal: AbortSignal, promised, callback) {
        if (++runs === 1) return (started.resolve(n), never());
        const aborted = new Promise((resolve) => signal.addEventListener("abort", resolve));
        await callback();
        await aborted;
        return [signal.reason, await promised];
      },
    });
    const { api, kill } = await replicas(2, root);
    const controller = new AbortController();
    const call = repeatable(api).work(controller.signal, Promise.resolve(5), () => controller.abort("enough"));
    kill(await started.promise);
    expect(await call).to.deep.equal(["enough", 5]);
  });

  it("cause no unhandled rejection when no member is healthy, and an aborted signal gives its reason", async () => {
    const { api, pool, kill } = await replicas(1, shop);
    kill(0);
    await until(() => healthy(pool) === 0);
    expect((await rejection(api.who(Promise.reject(new Error("unseen"))))).outcome).to.equal("not-run");
    expect(await rejection(withOptions(api, { signal: AbortSignal.abort("enough") }).who())).to.equal("enough");
  });
});

describe("the outcome of a pool's call", () => {
  it("is not taken from another call that fails in an interceptor", async () => {
    const audit = await overSocket({ log() {} });
    await audit.client.closeWait();
    let runs = 0;
    const outgoing = (_call, next) => next().then(() => audit.api.log());
    const { api } = await replicas(3, () => ({ pay: () => ++runs }), { interceptors: { outgoing } });
    expect((await rejection(api.pay())).message).to.include(`"log"`);
    expect(runs).to.equal(1);
  });

  it("is unknown if one attempt may have run, though the last did not", async () => {
    let runs = 0;
    const root = () => ({ work: () => (runs++, never()) });
    const { api, kill } = await replicas(1, root, { reconnect: { resumeWindow: 20, holdCalls: 50 } });
    const call = rejection(repeatable(api).work());
    await until(() => runs === 1);
    kill(0);
    expect(await call).to.include({ code: "RMI_IO_FAILURE", outcome: "unknown" });
    expect((await call).message).to.include("no member of the pool");
  });
});

describe("a call that waits for a member", () => {
  async function whileDown(root, options = {}, served = {}) {
    const all = await replicas(1, root, { reconnect: { holdCalls: 600_000, maxDelay: 20 }, ...options }, served);
    all.kill(0);
    await until(() => healthy(all.pool) === 0);
    return { ...all, restore: () => (all.relays[0].refusing = false) };
  }

  it("ends with the call that is being served, with inheritDeadline", async () => {
    const { api } = await whileDown(shop, { inheritDeadline: true });
    const ended = deferred();
    const edge = await overSocket({ ask: () => api.who().catch(ended.resolve) }, { asyncContext: true });
    await withOptions(edge.api, { timeout: 100 })
      .ask()
      .catch(() => {});
    expect((await ended.promise).name).to.be.oneOf(["AbortError", "RMITimeoutError"]);
  });

  it("leaves with the others at a pace that the public profile's limits allow", async () => {
    const served = { profile: "public", limits: { maxPendingCalls: 10, maxCallsPerSecond: 200 } };
    const seen: number[] = [];
    const { api, restore } = await whileDown(() => ({ note: (n) => void seen.push(n) }), {}, served);
    const numbers = Array.from({ length: 260 }, (_, n) => n);
    oneWay<any>(api).note(-1);
    const calls = numbers.map((n) => api.note(n));
    restore();
    await Promise.all(calls);
    expect(seen).to.deep.equal([-1, ...numbers]);
  });

  it("fails when the pool closes", async () => {
    const { api, pool } = await whileDown(shop);
    const call = rejection(api.who());
    await pool.closeWait();
    expect(await call).to.include({ code: "RMI_RESOURCE_UNAVAILABLE", outcome: "not-run" });
  });
});

describe("a member", () => {
  it("serves from the new server at its address, while the old one finishes a long call", async () => {
    const done = deferred();
    const old = await startServer({ root: { who: () => "old", long: () => done.promise }, closeTimeout: 60_000 });
    const pool = await startPool([old.url], { reconnect: { holdCalls: 20_000 } });
    const long = pool.root.long();
    await until(() => old.statistics.runningCalls === 1);
    old.close();
    await until(() => healthy(pool) === 0);
    await startServer({ port: old.port, root: { who: () => "new" } });
    expect(await pool.root.who()).to.equal("new");
    done.resolve("finished");
    expect(await long).to.equal("finished");
  });

  it("that is no longer listed keeps its calls, streams and objects, and closes after the last", async () => {
    const done = deferred();
    const root = (n) => ({
      ...shop(n),
      long: () => done.promise,
      async *items() {
        yield await done.promise;
      },
    });
    const servers = await Promise.all([0, 1].map((n) => startServer({ root: root(n) })));
    let listed = 0;
    const pool = await startPool(() => [servers[listed].url], { refreshEvery: 5, closeTimeout: 0 });
    const listOnly = (n: number) => {
      listed = n;
      return until(() => pool.members.map(({ address }) => address).join() === servers[n].url);
    };
    const [long, items, cart] = [pool.root.long(), await pool.root.items(), await pool.root.cart()];
    await listOnly(1);
    expect([await pool.root.who(), await cart.total(), await pool.root.isOwn(cart)]).to.deep.equal([1, 7, true]);

    await listOnly(0);
    expect([await pool.root.who(), servers[0].connections.length]).to.deep.equal([0, 1]);
    await listOnly(1);
    done.resolve("finished");
    expect(await long).to.equal("finished");
    const received: unknown[] = [];
    for await (const item of items) received.push(item);
    expect(received).to.deep.equal(["finished"]);
    release(cart);
    await until(() => servers[0].connections.length === 0);
  });

  it("that stops answering loses an idempotent call once, since the call may be the cause", async () => {
    const done = deferred();
    const keys: unknown[] = [];
    const root = (n) => ({
      work() {
        keys.push(currentCall()!.key);
        relays[n].delay = 2000;
        return done.promise;
      },
    });
    const { api, pool, relays } = await replicas(3, root);
    const call = repeatable(api).work();
    await until(() => keys.length === 2);
    const second = pool.members.findIndex(({ callsInFlight }) => callsInFlight > 0);
    await until(() => !pool.members[second].healthy);
    for (const relay of relays) relay.delay = 0;
    done.resolve("finished");
    expect([await call, keys]).to.deep.equal(["finished", [keys[0], keys[0]]]);
  });

  it("reports why it cannot connect again", async () => {
    const reported = deferred();
    const options = { onError: (error, address) => reported.resolve([error, address]) };
    const { api, kill, relays } = await replicas(1, shop, { ...options, reconnect: { resumeWindow: 60_000 } });
    kill(0);
    const [error, address] = await reported.promise;
    expect([error.code, address]).to.deep.equal(["RMI_IO_FAILURE", relays[0].url]);
    expect((await rejection(api.who())).cause).to.equal(error);
  });

  it("that has stated a version leaves its methods on the root when it goes", async () => {
    const roots = [{ old() {} }, { fresh() {} }];
    const servers = await Promise.all(roots.map((root, n) => startServer({ root, version: `${n}` })));
    const other = await startServer({ root: roots[1], version: "1" });
    let list = [servers[0].url];
    const pool = await startPool(() => list, { refreshEvery: 5 });
    list = [servers[1].url];
    await until(() => servers[0].connections.length === 0);
    list = [servers[1].url, other.url];
    await until(() => healthy(pool) === 2);
    expect((await rejection(pool.root.old())).code).to.equal("RMI_CALL_FORBIDDEN");
  });
});
