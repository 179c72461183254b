// What a call sees must not depend on who watches it, or on how its frames happen to arrive.
import { expect } from "chai";
import { RemoteObject, connect, onUnreferenced, pipeline, release, type Transport } from "farcall";
import { Acceptor } from "../../src/host/admission/acceptor.js";
import { range } from "../fixtures/network/ledger.js";
import { afterTest } from "../support/clean-up.js";
import { inMemory, untilEmpty } from "../support/connections.js";
import { deferred, until } from "../support/waiting.js";

describe("a result", () => {
  const watchers = {
    nothing: {},
    statistics: { collectStatistics: true },
    "a trace": { traceLevel: 3 },
    "an interceptor that passes the call on": { interceptors: { incoming: (_, next) => next() } },
    "interceptors that only listen to the result": {
      interceptors: { incoming: range(2).map(() => (_, next) => ((result) => (result.then(String), result))(next())) },
    },
  };
  for (const [name, options] of Object.entries(watchers)) {
    it(`is captured before the next call runs, under ${name}`, async () => {
      const { error } = console;
      console.error = () => {};
      afterTest(() => (console.error = error));
      const items = ["a"];
      const { api } = await inMemory({ list: () => items, clear: () => void items.pop() }, options, options);
      expect(await Promise.all([api.list(), api.clear()])).to.deep.equal([["a"], undefined]);
    });
  }

  it("is what an interceptor makes of it", async () => {
    const incoming = (_, next) => next().then((value) => value + 1);
    expect(await (await inMemory({ one: () => 1 }, { interceptors: { incoming } })).api.one()).to.equal(2);
  });
});

describe("a session", () => {
  it("serves on after a transport has handed over 200 async calls and its end in one task", async () => {
    const acceptor = new Acceptor<undefined>({ root: { later: async (value) => value } }, () => {});
    afterTest(() => acceptor.close());
    let hold: Uint8Array[] | undefined;
    let cut!: () => void;
    const dial = (): Transport => {
      let near, far;
      const toClient = {
        open: (events) => (far = events),
        send: (bytes) => void setImmediate(() => near.message(bytes)),
        close() {},
      };
      acceptor.accept(toClient, undefined);
      cut = () => {
        for (const bytes of hold!.splice(0)) far.message(bytes);
        hold = undefined;
        far.close();
        near.close();
      };
      return {
        open: (events) => (near = events),
        send: (bytes) => (hold ? hold.push(bytes) : setImmediate(() => far.message(bytes))),
        close() {},
      };
    };
    const client = await connect<any>(dial, { reconnect: { minDelay: 1 }, closeTimeout: 200 });
    afterTest(() => client.closeWait());
    hold = [];
    const calls = range(200).map((index) => client.root.later(index));
    await until(() => hold!.length >= 4);
    cut();
    expect(await Promise.all(calls)).to.deep.equal(range(200));
    expect(await client.root.later("again")).to.equal("again");
  }).timeout(10_000);
});

describe("a call that waits", () => {
  class File extends RemoteObject {
    closed = false;
    [onUnreferenced]() {
      this.closed = true;
    }
    isClosed() {
      return this.closed;
    }
  }

  async function editor() {
    const rendered = deferred();
    const files: File[] = [];
    const root = {
      open: () => files[files.push(new File()) - 1],
      render: () => rendered.promise,
      save: (file: File) => file.closed,
      ping() {},
    };
    const { api, client, served } = await inMemory(root);
    const finish = async (call: Promise<unknown>, proxy: unknown) => {
      release(proxy);
      await api.ping();
      expect(served.statistics.exports).to.equal(0);
      rendered.resolve();
      expect(await call, "closed before the call").to.equal(false);
      await untilEmpty([client, served]);
      await until(() => files[0].closed);
    };
    return { api, piped: pipeline<any>(api), finish };
  }

  it("keeps a pending result among its arguments, though the caller releases that", async () => {
    const { piped, finish } = await editor();
    const file = piped.open();
    await finish(piped.save(file, piped.render()), await file);
  });

  it("keeps the pending result that is its target", async () => {
    const { piped, finish } = await editor();
    const file = piped.open();
    await finish(file.isClosed(piped.render()), await file);
  });

  it("keeps the callee's own object among its arguments", async () => {
    const { api, piped, finish } = await editor();
    const file = await api.open();
    await finish(piped.save(file, piped.render()), file);
  });
});
