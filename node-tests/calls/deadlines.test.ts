import { expect } from "chai";
import { currentCall, oneWay, withOptions } from "farcall";
import { contextUse } from "../../src/calls/current-call.js";
import { afterTest } from "../support/clean-up.js";
import { overSocket, startClient } from "../support/connections.js";
import { printed } from "../support/printed.js";
import { loadRelease } from "../support/release.js";
import { deferred, rejection } from "../support/waiting.js";

const previous = await loadRelease("77ddf08");
const timeLeft = () => (currentCall()!.deadline ?? Infinity) - Date.now();

/** A method that runs until its call is cancelled. */
function endless() {
  const [started, stopped] = [deferred(), deferred()];
  const work = () => {
    currentCall()!.signal.addEventListener("abort", () => stopped.resolve());
    started.resolve();
    return stopped.promise;
  };
  return { work, started: started.promise, stopped: stopped.promise };
}

/** The root behind two services, each of which calls the next after an `await`. */
async function twoHopsAway(root: object) {
  let { api } = await overSocket(root, {}, { inheritDeadline: true });
  for (const inheritDeadline of [true, false]) {
    const next = api;
    const pass = (name: string) => async () => (await Promise.resolve(), next[name]());
    const service = Object.fromEntries(Object.keys(root).map((name) => [name, pass(name)]));
    ({ api } = await overSocket(service, { asyncContext: true }, { inheritDeadline }));
  }
  return api;
}

describe("a call's deadline", () => {
  it("is the end of its timeout by the callee's clock, and absent without one", async () => {
    const { api } = await overSocket({ timeLeft, sum: (...rows) => [rows.length, timeLeft()] });
    expect(await api.timeLeft()).to.equal(Infinity);
    const timed = withOptions(api, { timeout: 60_000, metadata: { a: 1 }, idempotent: true });
    expect(await withOptions(api, { timeout: 60_000 }).timeLeft()).to.be.within(50_000, 60_000);
    const [count, left] = await timed.sum({}, 2);
    expect([count, left > 50_000]).to.deep.equal([2, true]);
  });

  it("passes through a relay", async () => {
    const inner = await overSocket({ timeLeft });
    const { api } = await overSocket({ inner: () => inner.api });
    expect(await withOptions(await api.inner(), { timeout: 60_000 }).timeLeft()).to.be.within(50_000, 60_000);
  });

  it("is not sent to a released server", async () => {
    const server = await new previous.server.RMIServer({ root: { echo: (...args) => args } }).start();
    afterTest(() => server.closeWait());
    const client = await startClient(server.url, { timeout: 60_000 });
    expect(await client.root.echo(1, [2])).to.deep.equal([1, [2]]);
  });
});

describe("inheritDeadline", () => {
  it("carries the deadline two hops, and keeps a shorter timeout", async () => {
    const api = await twoHopsAway({ timeLeft });
    expect(await withOptions(api, { timeout: 60_000 }).timeLeft()).to.be.within(50_000, 60_000);
    expect(await api.timeLeft()).to.equal(Infinity);

    const inner = await overSocket({ timeLeft }, {}, { inheritDeadline: true, timeout: 20_000 });
    const outer = await overSocket({ timeLeft: () => inner.api.timeLeft() }, { asyncContext: true });
    expect(await withOptions(outer.api, { timeout: 60_000 }).timeLeft()).to.be.at.most(20_000);
  });

  it("stops the work two hops away when the edge aborts", async () => {
    const { work, started, stopped } = endless();
    const controller = new AbortController();
    const call = rejection(withOptions(await twoHopsAway({ work }), { signal: controller.signal }).work());
    await started;
    controller.abort();
    await Promise.all([call, stopped]);
  });

  it("stops it when the edge's time is up", async () => {
    const { work, stopped } = endless();
    const error = await rejection(withOptions(await twoHopsAway({ work }), { timeout: 1000 }).work());
    expect(error.code).to.equal("RMI_TIMEOUT");
    await stopped;
  });

  it("gives no deadline to work that goes on after the reply", async () => {
    const [go, result] = [deferred(), deferred()];
    const inner = await overSocket({ timeLeft }, {}, { inheritDeadline: true });
    const start = () => void go.promise.then(() => result.resolve(inner.api.timeLeft()));
    const { api } = await overSocket({ start }, { asyncContext: true });
    await withOptions(api, { timeout: 60_000 }).start();
    go.resolve();
    expect(await result.promise).to.equal(Infinity);
  });

  it("fails clearly on a server without asyncContext", async () => {
    const inner = await overSocket({ timeLeft }, {}, { inheritDeadline: true });
    const { api } = await overSocket({ pass: () => inner.api.timeLeft() });
    expect((await rejection(api.pass())).message).to.include("inheritDeadline needs asyncContext");
  });
});

describe("an outgoing interceptor", () => {
  it("may set the timeout", async () => {
    const outgoing = (call, next) => ((call.timeout ??= 60_000), next());
    const { api } = await overSocket({ timeLeft }, {}, { interceptors: { outgoing } });
    expect(await api.timeLeft()).to.be.within(50_000, 60_000);
    expect(await withOptions(api, { timeout: 20_000 }).timeLeft()).to.be.at.most(20_000);
    oneWay(api).timeLeft();
  });

  for (const aborted of ["its", "the caller's"]) {
    it(`may set the signal, and ${aborted} signal then cancels the call`, async () => {
      const { work, started, stopped } = endless();
      const [own, callers] = [new AbortController(), new AbortController()];
      const outgoing = (call, next) => next({ ...call, signal: own.signal });
      const { api } = await overSocket({ work }, {}, { interceptors: { outgoing } });
      const call = rejection(withOptions(api, { signal: callers.signal }).work());
      await started;
      (aborted === "its" ? own : callers).abort("enough");
      expect((await Promise.all([call, stopped]))[0]).to.equal("enough");
    });
  }
});

describe("inheritDeadline in a process whose servers lack asyncContext", () => {
  it("is warned of once, even for a call after an await", async () => {
    const before = { ...contextUse };
    afterTest(() => Object.assign(contextUse, before));
    contextUse.needsNoWarning = false;
    const backend = await overSocket({ ping() {} }, {}, { inheritDeadline: true });
    const { api } = await overSocket({ pass: async () => (await Promise.resolve(), backend.api.ping()) });
    await Promise.all([api.pass(), api.pass()]);
    expect(printed.filter((line) => line.includes("asyncContext"))).to.have.length(1);
  });
});
