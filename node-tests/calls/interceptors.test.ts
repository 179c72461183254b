import { getEventListeners } from "node:events";
import { expect } from "chai";
import { RMITimeoutError, currentCall, oneWay, pipeline, withOptions, type RMIInterceptor } from "farcall";
import { Service } from "../fixtures/calls/service.js";
import { overSocket, untilEmpty } from "../support/connections.js";
import { deferred, rejection, until } from "../support/waiting.js";

describe("interceptors", () => {
  it("nest in order on both ends, and may change arguments, metadata and results", async () => {
    const tag =
      (name: string): RMIInterceptor =>
      async (call, next) => {
        call.metadata[name] = true;
        return `${name}(${String(await next({ ...call, args: [[...call.args, name].join(" ")] }))})`;
      };
    const { api } = await overSocket(
      { run: (text) => `${text}: ${Object.keys(currentCall()!.metadata).join("")}` },
      { interceptors: { incoming: [tag("c"), tag("d")] } },
      { interceptors: { outgoing: [tag("a"), tag("b")] } },
    );
    const metadata = { m: 1 };
    expect(await withOptions(api, { metadata }).run("x")).to.equal("a(b(c(d(x a b c d: mabcd))))");
    expect(metadata).to.deep.equal({ m: 1 });
  });

  it("see one-way calls, callbacks and each step of a pipeline, which still leaves in one frame", async () => {
    const seen = { outgoing: [] as string[], incoming: [] as string[] };
    const note = (list) => (call, next) => (list.push(call.method + (call.oneWay ? "!" : "")), next());
    const { api, client } = await overSocket(
      new Service(),
      { interceptors: { incoming: note(seen.incoming) } },
      { interceptors: { outgoing: note(seen.outgoing) } },
    );
    const { framesSent } = client.statistics;
    oneWay<any>(api).echo();
    const info = (pipeline(api) as any).node().info();
    await Promise.resolve();
    expect(client.statistics).to.include({ framesSent: framesSent + 1, pendingCalls: 2 });
    await (await info).double(1);
    const names = ["echo!", "node", "info", "(function)"];
    expect(seen).to.deep.equal({ outgoing: names, incoming: names });
  });

  it("may try again, and a pipeline goes on from the attempt that succeeded", async () => {
    let attempts = 0;
    const service = new Service();
    const root = { flaky: () => (++attempts < 2 ? expect.fail() : service.node()) };
    const outgoing: RMIInterceptor = (_, next) => next().catch(() => next());
    const { api } = await overSocket(root, {}, { interceptors: { outgoing } });
    expect(await (pipeline(api) as any).flaky().next().info().depth).to.equal(1);
  });

  it("may wait first, and currentCall still works in the method", async () => {
    const wait: RMIInterceptor = async (_, next) => (await new Promise(setImmediate), next());
    const options = { interceptors: { incoming: wait, outgoing: wait } };
    const { api } = await overSocket(new Service(), options, options);
    expect(await withOptions(api, { metadata: { a: 1 } }).metadata()).to.deep.equal({ a: 1 });
    expect(await (pipeline(api) as any).node().next().info().depth).to.equal(1);
  });

  it("that refuse a call give back its references and end its streams at once", async () => {
    const incoming = async () => Promise.reject(new RangeError("not you"));
    const { api, client, served } = await overSocket(new Service(), { interceptors: { incoming } });
    const mine = new Service();
    const error = await rejection(api.echo(() => {}, mine.endless(), mine.endlessReadable(), mine.sink()));
    expect(error).to.be.instanceOf(RangeError);
    await untilEmpty([client, served]);
    await until(() => mine.events().length === 3);
    expect(mine.events()).to.have.members(["finally", "cancel: undefined", "abort: RMIResourceUnavailableError"]);
  });

  it("keep a call from starting that was cancelled while they waited", async () => {
    const done = deferred();
    const incoming: RMIInterceptor = async (call, next) => {
      await new Promise((resolve) => call.signal!.addEventListener("abort", resolve));
      return next().finally(done.resolve);
    };
    const service = new Service();
    const { api } = await overSocket(service, { interceptors: { incoming } }, { timeout: 5 });
    expect(await rejection(api.note("ran"))).to.be.instanceOf(RMITimeoutError);
    await done.promise;
    expect(service.events()).to.deep.equal([]);
  });

  it("that wait do not put off the caller's abort, and leave no listener", async () => {
    const gate = deferred();
    const service = new Service();
    const outgoing: RMIInterceptor = (_, next) => gate.promise.then(() => next());
    const { api } = await overSocket(service, {}, { interceptors: { outgoing } });
    const [aborted, unused] = [new AbortController(), new AbortController()];
    const calls = [aborted, unused].map(({ signal }, index) => withOptions(api, { signal }).note(`${index}`));
    aborted.abort("enough");
    expect(await rejection(calls[0])).to.equal("enough");
    gate.resolve();
    await calls[1];
    expect(service.events()).to.deep.equal(["1"]);
    expect(getEventListeners(unused.signal, "abort")).to.deep.equal([]);
  });
});
