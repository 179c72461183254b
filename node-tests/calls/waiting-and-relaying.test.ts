import { AsyncLocalStorage } from "node:async_hooks";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "chai";
import { RMILimitError, connect, currentCall, keep, oneWay, pipeline, remote, withOptions } from "farcall";
import { RMIServer } from "farcall/server";
import { afterTest } from "../support/clean-up.js";
import { overSocket } from "../support/connections.js";
import { deferred, rejection } from "../support/waiting.js";

const user = new AsyncLocalStorage<string>();
const never = () => new Promise(() => {});
const later = async (_call, next) => (await Promise.resolve(), next());

/** A client that holds its calls, and a server that can be stopped and started again on its port. */
async function deployable(root: object, options = {}) {
  const start = async (port?: number) => {
    const started = await new RMIServer({ root, host: "127.0.0.1", port, ...options }).start();
    afterTest(() => started.closeWait());
    return started;
  };
  const server = await start();
  const { url } = server;
  const reconnect = { minDelay: 10, maxDelay: 20, holdCalls: 20_000 };
  const client = await user.run("opener", () => connect<any>(url, { reconnect }));
  afterTest(() => client.abort());
  async function restart(meanwhile = () => {}) {
    await server.closeWait();
    meanwhile();
    const back = new Promise((resolve) => client.on("session", resolve));
    await start(Number(new URL(url).port));
    await back;
  }
  return { client, api: client.root, restart };
}

describe("a call that waits goes on in its caller's async context", () => {
  it("when it is made on another user's pending result", async () => {
    const root = { open: async () => (await sleep(20), remote({ who: () => currentCall()!.metadata.user })) };
    const outgoing = (call, next) => ((call.metadata.user = user.getStore()), later(call, next));
    const { api } = await overSocket(root, {}, { interceptors: { outgoing } });
    const db = user.run("alice", () => pipeline(api).open());
    expect(await user.run("bob", async () => await db.who())).to.equal("bob");
  });

  it("when it is made on the pending result of a local object", async () => {
    const local = remote({ open: async () => remote({ who: () => user.getStore() }) });
    const db = user.run("alice", () => pipeline(local).open());
    expect(await user.run("bob", async () => await db.who())).to.equal("bob");
  });

  it("when it is held for the next session", async () => {
    const { api, restart } = await deployable({ first: async (items) => (await items.next()).value });
    async function* who() {
      yield user.getStore();
    }
    let held;
    await restart(() => (held = Promise.all(["alice", "bob"].map((name) => user.run(name, () => api.first(who()))))));
    expect(await held).to.deep.equal(["alice", "bob"]);
  });

  it("when it is a later run of a keep function", async () => {
    const { client, api, restart } = await deployable({ open: () => remote({ ping() {} }) });
    const users = [];
    const kept = await user.run("alice", () => keep(client, () => (users.push(user.getStore()), api.open())));
    await restart();
    await kept.ping();
    expect(users).to.deep.equal(["alice", "alice"]);
  });
});

describe("closing a connection", () => {
  it("delivers the calls that were waiting for capacity", async () => {
    let count = 0;
    const { client, api, restart } = await deployable({ put: () => ++count }, { limits: { maxCallsPerSecond: 100 } });
    let held;
    await restart(() => (held = Promise.all(Array.from({ length: 70 }, () => api.put()))));
    oneWay(api).put();
    await client.closeWait();
    await held;
    expect(count).to.equal(71);
  });
});

describe("a call that has run does not say not-run", () => {
  it("when the signal of a served call cancels it, because that caller has gone", async () => {
    const [started, failed] = [deferred(), deferred<any>()];
    const backend = await overSocket({ charge: () => (started.resolve(), never()) }, {}, { inheritDeadline: true });
    const edge = await overSocket({ pay: () => backend.api.charge().catch(failed.resolve) }, { asyncContext: true });
    edge.api.pay().catch(() => {});
    await started.promise;
    edge.client.abort();
    expect((await failed.promise).outcome).to.equal("unknown");
  });

  it("when a gateway's interceptor throws after the call was relayed", async () => {
    const backend = await overSocket({ charge() {} });
    const incoming = async (_call, next) => {
      await next();
      throw new RMILimitError("quota");
    };
    const { api } = await overSocket(backend.api, { interceptors: { incoming } });
    expect((await rejection(api.charge())).outcome).to.equal("ran");
  });

  it("when a gateway's interceptor relays it again, and that is refused", async () => {
    const backend = await overSocket({ charge() {} });
    const incoming = async (_call, next) => (await next(), await backend.client.closeWait(), next());
    const { api } = await overSocket(backend.api, { interceptors: { incoming } });
    expect((await rejection(api.charge())).outcome).to.equal("unknown");
  });

  it("when a pipeline times out while its later step waits on this side", async () => {
    const { api } = await overSocket({ charge: never }, {}, { interceptors: { outgoing: later }, timeout: 50 });
    expect((await rejection(Promise.resolve(pipeline(api).charge().id()))).outcome).to.equal("unknown");
  });
});

describe("an outgoing interceptor", () => {
  it("keeps the caller's timeout when it passes on a call that has none", async () => {
    const outgoing = (call, next) => (delete call.timeout, next(call));
    const { api } = await overSocket({ never }, {}, { interceptors: { outgoing } });
    expect((await rejection(withOptions(api, { timeout: 20 }).never())).name).to.equal("RMITimeoutError");
  });

  it("cannot extend an inherited deadline", async () => {
    const deadline = () => currentCall()!.deadline!;
    const outgoing = (call, next) => ((call.timeout = 600_000), next());
    const backend = await overSocket({ deadline }, {}, { inheritDeadline: true, interceptors: { outgoing } });
    const gain = async () => -deadline() + (await backend.api.deadline());
    const { api } = await overSocket({ gain }, { asyncContext: true }, { timeout: 60_000 });
    expect(await api.gain()).to.be.below(30_000);
  });
});
