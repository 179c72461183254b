import { expect } from "chai";
import type { RMIServerOptions } from "farcall/server";
import { Counter } from "../node-tests/fixtures/proxies/counter.js";
import { startClient, startServer, tables } from "../node-tests/support/connections.js";
import { startProcess } from "../node-tests/support/processes.js";
import { collect, collectUntil, nextEvent, until } from "../node-tests/support/waiting.js";
import { openPage, servePage } from "./support/pages.js";

declare const connection: any;
declare const api: any;
declare const held: any[];

async function pageConnectedTo(url: string, pageUrl?: string) {
  const page = await openPage(pageUrl);
  await page.evaluate(async (address) => {
    const connection = await farcall.connect(address);
    Object.assign(globalThis, { connection, api: connection.root, held: [] });
  }, url);
  return page;
}

/** A page under `default-src 'self'` alone, whose HTTP server also serves the root. */
async function pageWith(root: object, options: RMIServerOptions = {}) {
  const { httpServer, url } = await servePage({}, "");
  const server = await startServer({ httpServer, path: "/rpc", root, ...options });
  const page = await pageConnectedTo(server.url, url);
  const tablesOfPage = () => page.evaluate(() => [connection.statistics.exports, connection.statistics.imports]);
  const served = server.connections[0];
  const allTables = async () => [...tables(served), ...(await tablesOfPage())];
  return { page, server, served, allTables };
}

describe("a page under default-src 'self'", () => {
  it("runs the first example, with no violation", async () => {
    const { page } = await pageWith({
      add: (a, b) => a + b,
      counter: () => new Counter(),
      watch: (listener) => listener(new Date(5)),
      rows: () => Array.from({ length: 100 }, (_, id) => ({ id, name: `row ${id}` })),
      fail: () => Promise.reject(new RangeError("why")),
    });
    const seen = await page.evaluate(async () => {
      const counter = await api.counter();
      const calls = [
        api.add(1, 2),
        counter.next(),
        api.watch((now) => now.getTime()),
        api.rows().then((rows) => rows[99]),
      ];
      const errors = await Promise.all(
        [api.fail(), api.add(document.body)].map((call) => call.catch((error) => error)),
      );
      return {
        results: await Promise.all(calls),
        proxy: [typeof counter, typeof counter.typo, JSON.stringify(counter), calls[0] instanceof Promise],
        errors: [errors[0] instanceof RangeError, errors[1].name, errors[1].message.includes("HTMLBodyElement")],
      };
    });
    expect(seen).to.deep.equal({
      results: [3, 1, 5, { id: 99, name: "row 99" }],
      proxy: ["object", "undefined", "{}", true],
      errors: [true, "RMITransferError", true],
    });
  });

  it("is really under that policy: it is told at once that it cannot reach another port", async () => {
    const [{ url }, other] = [await servePage({}, ""), await startServer()];
    // In a page of its own, because a violation in the first fails the test.
    const page = await (await openPage(url)).context().newPage();
    await page.goto(url);
    const error = await page.evaluate((address) => farcall.connect(address).catch(String), other.url);
    expect(error).to.match(/^RMIIOFailureError: Cannot connect/);
    expect(other.connections).to.deep.equal([]);
  });

  it("puts the calls of one tick in one frame", async () => {
    const { page, served } = await pageWith({ run() {} });
    const { framesReceived } = served.statistics;
    await page.evaluate(() => Promise.all(Array.from({ length: 50 }, () => api.run())));
    expect(served.statistics.framesReceived - framesReceived).to.equal(1);
  });
});

describe("garbage across a page and Node", () => {
  it("a proxy dropped in the page frees the object in Node", async () => {
    const original = new Counter();
    const { page, allTables } = await pageWith({ get: () => original });
    await page.evaluate(async () => void held.push(await api.get(), await api.get()));
    await page.requestGC();
    expect(await page.evaluate(() => held[0].next())).to.equal(1);
    expect(await allTables()).to.deep.equal([1, 0, 0, 1]);
    await page.evaluate(() => void held.splice(0));
    await until(
      () => original.unreferenced === 1,
      () => page.requestGC(),
    );
    expect(await allTables()).to.deep.equal([0, 0, 0, 0]);
  });

  it("a stored callback outlives its call and collections; dropped in Node, it is freed in the page", async () => {
    const stored: any[] = [];
    const { page, allTables } = await pageWith({ store: (callback) => void stored.push(callback) });
    await page.evaluate(async () => {
      const callback = (value) => value + 1;
      const registry = new FinalizationRegistry(() => held.push("freed"));
      registry.register(callback, 0);
      held.push(registry);
      await api.store(callback);
    });
    await page.requestGC();
    await collect();
    expect(await stored[0](1)).to.equal(2);
    expect(await allTables()).to.deep.equal([0, 1, 1, 0]);

    stored.pop();
    await collectUntil(async () => (await allTables()).every((size) => size === 0));
    await until(
      () => page.evaluate(() => held.includes("freed")),
      () => page.requestGC(),
    );
  });

  it("an id that arrives between a proxy's death and its finalizer stays valid", async () => {
    const original = new Counter();
    const { page, allTables } = await pageWith({ get: () => original });
    await page.evaluate(async () => {
      // The table makes its registry when the first reference arrives.
      globalThis.FinalizationRegistry = class extends FinalizationRegistry<any> {
        constructor(finalize) {
          super((value) => held.push(() => finalize(value)));
        }
      } as any;
      await Promise.all([api.get(), api.get()]);
    });
    await until(
      () => page.evaluate(() => held.length === 1),
      () => page.requestGC(),
    );
    const count = await page.evaluate(async () => {
      const fresh = await api.get();
      held[0]();
      await fresh.next();
      return fresh.next().finally(() => farcall.release(fresh));
    });
    expect(count).to.equal(2);
    await until(() => original.unreferenced === 1);
    expect(await allTables()).to.deep.equal([0, 0, 0, 0]);
  });

  it("a page makes and drops many times maxReferences, with no release and no forced collection", async () => {
    const make = (length) => Array.from({ length }, () => () => {});
    const { page, served } = await pageWith({ make }, { limits: { maxReferences: 20_000 } });
    const made = await page.evaluate(async () => {
      let made = 0;
      while (made < 100_000) made += (await api.make(100)).length;
      return made;
    });
    expect(made).to.equal(100_000);
    expect(served.statistics.exports).to.be.below(20_000);
  });
});

describe("a page that goes away", () => {
  for (const [how, leave] of Object.entries({
    closes: (page) => page.close({ runBeforeUnload: true }),
    navigates: (page) => page.goto("about:blank"),
    reloads: (page) => page.reload(),
  })) {
    it(`says goodbye when it ${how}, so its objects are freed without waiting for a resume`, async () => {
      const original = new Counter();
      const { page, served } = await pageWith({ get: () => original });
      await page.evaluate(async () => void held.push(await api.get()));
      const closed = nextEvent(served, "close");
      await leave(page);
      // Without the goodbye, the session would end with the error of a resume that never came.
      expect(await closed).to.equal(undefined);
      await until(() => original.unreferenced === 1);
    });
  }

  it("does not end a server that calls its callbacks and never awaits them", async () => {
    const server = startProcess(new URL("../node-tests/fixtures/errors/careless-server.ts", import.meta.url));
    const url = await server.line();
    const { root: witness } = await startClient(url);
    const page = await pageConnectedTo(url);
    await page.evaluate(() => api.watch((news) => new Promise(() => held.push(news))));
    await witness.notify();
    await until(() => page.evaluate(() => held.length === 2));
    await page.close({ runBeforeUnload: true });
    await until(async () => (await witness.connections()) === 1);
    expect(await witness.notify()).to.equal(1);
    expect(await witness.connections()).to.equal(1);
    expect([server.child.exitCode, server.stderr()]).to.deep.equal([null, ""]);
  });
});

describe("the origin of a page", () => {
  const attempt = (page, url: string) =>
    page.evaluate(
      (address) =>
        farcall.connect(address).then(
          ({ state }) => state,
          (error) => `${error.name}: ${error.message}`,
        ),
      url,
    );

  it("is admitted on loopback, or if listed; and a refused page learns why", async () => {
    const page = await openPage();
    const { origin } = new URL(page.url());
    expect(await attempt(page, (await startServer()).url)).to.equal("open");
    expect(await attempt(page, (await startServer({ origins: [origin] })).url)).to.equal("open");
    const refusal = await attempt(page, (await startServer({ origins: ["https://example.com"] })).url);
    expect(refusal)
      .to.match(/^RMIConnectionRefusedError/)
      .and.include(origin)
      .and.include("`origins`");
  });
});
