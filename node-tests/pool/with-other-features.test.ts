import { AsyncLocalStorage } from "node:async_hooks";
import { expect } from "chai";
import { RemoteObject, onUnreferenced } from "farcall";
import { startServer } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { healthy, replicas, startPool } from "../support/pools.js";
import { nextEvent, rejection, until } from "../support/waiting.js";

const user = new AsyncLocalStorage<string>();

describe("a call that waits for a socket lends its async context to no login", () => {
  it("in a pool", async () => {
    const { relays, kill } = await replicas(2, () => ({ ping() {} }));
    const seen = new Set();
    let [listed, lookups] = [0, 0];
    const addresses = () => (lookups++, seen.add(user.getStore()), [relays[listed].url]);
    const auth = () => void seen.add(user.getStore());
    const pool = await startPool(addresses, { auth, reconnect: { holdCalls: 20_000 } });
    kill(0);
    await until(() => lookups > 1);
    listed = 1;
    await user.run("alice", () => pool.root.ping());
    expect([...seen]).to.deep.equal([undefined]);
  });

  it("on one connection", async () => {
    const site = await deployment(() => ({ root: { ping() {} } }));
    const seen = new Set();
    const auth = () => void seen.add(user.getStore());
    const client = await site.connect({ auth, reconnect: { holdCalls: 2000, minDelay: 60_000, maxDelay: 60_000 } });
    site.down();
    await nextEvent(client, "state");
    // The timer that the loss has started must have run out, so that the call starts the next.
    await new Promise((resolve) => setTimeout(resolve, 300));
    const call = user.run("alice", () => client.root.ping());
    await site.up();
    await call;
    expect([...seen]).to.deep.equal([undefined]);
  });
});

describe("a pool", () => {
  it("does not clean up an argument while its call moves to another member", async () => {
    class Lock extends RemoteObject {
      isHeld = true;
      check() {
        return this.isHeld;
      }
      [onUnreferenced]() {
        this.isHeld = false;
      }
    }
    const servers = await Promise.all(
      [{ other() {} }, { use: (lock) => lock.check() }].map((root) => startServer({ root })),
    );
    const pool = await startPool(servers.map(({ url }) => url));
    await until(() => healthy(pool) === 2);
    const locks = [new Lock(), new Lock()];
    for (const lock of locks) expect(await pool.root.use(lock)).to.equal(true);
    await pool.closeWait();
    expect(locks.map(({ isHeld }) => isHeld)).to.deep.equal([false, false]);
  });

  it("passes a call through its interceptors once, when no member is healthy", async () => {
    const seen: string[] = [];
    const outgoing = (call, next) => (seen.push(call.method), (call.timeout = call.args[0]), next());
    const options = { interceptors: { outgoing }, reconnect: { holdCalls: 20_000 } };
    const { pool, api, relays, kill } = await replicas(1, () => ({ first() {}, second() {} }), options);
    kill(0);
    await until(() => healthy(pool) === 0);
    expect(await rejection(api.first(20))).to.include({ code: "RMI_TIMEOUT", outcome: "not-run" });
    const second = api.second(20_000);
    relays[0].refusing = false;
    await second;
    expect(seen).to.deep.equal(["first", "second"]);
  });
});
