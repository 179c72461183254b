import { gzipSync } from "node:zlib";
import { InfiniteQueryObserver, MutationObserver, QueryClient, hashKey } from "@tanstack/query-core";
import { expect } from "chai";
import {
  RMIConfigurationError,
  currentCall,
  defineValueClass,
  httpBatch,
  namespace,
  remote,
  withOptions,
} from "farcall";
import { queryUtils } from "farcall/query";
import { bundleFarcall } from "../support/bundles.js";
import { afterTest } from "../support/clean-up.js";
import { inMemory, startServer } from "../support/connections.js";
import { projectRoot } from "../support/processes.js";
import { deferred, rejection } from "../support/waiting.js";

class Money {
  readonly #cents: number;
  constructor(cents: number) {
    this.#cents = cents;
  }
  get cents() {
    return this.#cents;
  }
}
defineValueClass(Money, "query.Money", { write: (money) => money.cents, read: (cents: number) => new Money(cents) });

const echo = (...args: unknown[]) => args;
const root = { echo, issues: namespace({ echo, name: echo, comments: namespace({ echo }) }) };

function newClient() {
  const client = new QueryClient();
  afterTest(() => client.clear());
  return client;
}

describe("queryUtils", () => {
  for (const [kind, open] of Object.entries({
    "a proxy": async () => (await inMemory(root)).api,
    "an httpBatch root": async () => httpBatch((await startServer({ root, httpBatch: true })).url),
  })) {
    it(`fetches, pages and mutates through ${kind}`, async () => {
      const q: any = queryUtils(await open(), "api");
      const client = newClient();
      expect(await client.fetchQuery(q.issues.comments.echo.queryOptions(1n))).to.deep.equal([1n]);
      expect(client.getQueryData(q.issues.comments.echo.queryKey(1n))).to.deep.equal([1n]);
      expect(await client.fetchQuery(q.issues.name.queryOptions())).to.deep.equal([]);

      const paging = { initialPageParam: 0, getNextPageParam: ([, page]) => page + 1 };
      const pages = new InfiniteQueryObserver(
        client,
        q.echo.infiniteOptions((page) => ["open", page], paging),
      );
      await pages.refetch();
      expect((await pages.fetchNextPage()).data!.pages.join(" ")).to.equal("open,0 open,1");
      expect(await client.fetchQuery(q.echo.queryOptions("open", 0))).to.deep.equal(["open", 0]);

      const mutation = new MutationObserver<unknown, Error, unknown>(client, q.issues.echo.mutationOptions());
      expect(await mutation.mutate([7, "title"])).to.deep.equal([7, "title"]);
      expect(await rejection(client.fetchQuery(q.issues.absent.queryOptions()))).to.include({
        code: "RMI_CALL_FORBIDDEN",
      });
    });
  }

  it("gives different arguments different keys, and equal arguments the same", async () => {
    const { api } = await inMemory({ make: () => remote({ echo }) });
    const references = [await api.make(), await api.make(), api, () => {}, () => {}, remote({}), remote({})];
    const cycle = (depth: number) => {
      const outer = { next: { next: {} } };
      outer.next.next = depth ? outer.next : outer;
      return outer;
    };
    const values = () =>
      [
        [undefined, null, NaN, Infinity, -Infinity, 0, -0, 1, 1n, "1", true, "true", "", [], {}, [undefined], [null]],
        ["$undefined undefined", "$bigint 1", "$infinite", ["$Set", 1], new Set([1]), [1], new Set(), new Map()],
        [new Map([[1, 2]]), new Map([["1", 2]]), new Set([[1, 2]]), { a: undefined }, { a: null }, { toJSON: 1 }],
        [new Date(0), new Date(1), new Date(0).toJSON(), /a/, /b/, Uint8Array.of(1), Int8Array.of(1), { 0: 1 }],
        [new Money(1), new Money(2), cycle(0), cycle(1), new URL("https://example.com/"), new Error("a")],
        [1, 2].map((number) => JSON.parse(`{ "__proto__": ${number} }`)),
        references.flatMap((reference) => [reference, new Map([[1, reference]])]),
      ].flat();
    const q: any = queryUtils(api, "api");
    const hashes = () => values().map((value) => hashKey(q.echo.queryOptions(value).queryKey));
    expect(new Set([...hashes(), hashKey(q.echo.queryKey())]).size).to.equal(values().length + 1);
    expect(hashes()).to.deep.equal(hashes());
    expect(hashKey(q.echo.queryKey({ a: 1, b: 2 }))).to.equal(hashKey(q.echo.queryKey({ b: 2, a: 1 })));
  });

  it("has keys that match a proxy, a namespace, a method and its first arguments", async () => {
    const { api } = await inMemory(root);
    const [q, other]: any[] = ["api", "other"].map((key) => queryUtils(api, key));
    const client = newClient();
    for (const method of [q.echo, q.issues.echo, q.issues.comments.echo, other.echo]) {
      for (const id of [1, 2]) await client.fetchQuery(method.queryOptions({ id, open: true }, "x"));
    }
    await client.fetchInfiniteQuery(q.echo.infiniteOptions((page) => [{ id: 1 }, page], { initialPageParam: 0 }));
    const keys = [q.queryKey(), q.issues.queryKey(), q.issues.echo.queryKey(), q.echo.queryKey({ id: 1 })];
    expect(keys.map((queryKey) => client.getQueriesData({ queryKey }).length)).to.deep.equal([7, 4, 2, 2]);
  });

  it("fetches the arguments as they were when their key was made", async () => {
    const filter = { tags: ["a"] };
    const options = (queryUtils((await inMemory(root)).api, "api") as any).echo.queryOptions(filter);
    filter.tags.push("b");
    expect(await newClient().fetchQuery(options)).to.deep.equal([{ tags: ["a"] }]);
  });

  it("cancels the call with the query, and keeps a view's options", async () => {
    const started = deferred();
    const { api } = await inMemory({
      jobs: namespace({ wait: () => new Promise(() => started.resolve(currentCall())) }),
    });
    const q: any = queryUtils(withOptions(api.jobs, { metadata: { user: "a" } }), "jobs");
    const client = newClient();
    void client.prefetchQuery(q.wait.queryOptions());
    const { signal, metadata } = await started.promise;
    expect([signal.aborted, metadata]).to.deep.equal([false, { user: "a" }]);
    await Promise.all([new Promise((resolve) => (signal.onabort = resolve)), client.cancelQueries()]);
  });

  it("fetches the Sets, Maps and Dates that its key states, though they change later", async () => {
    const [set, map, date] = [new Set([1]), new Map([[1, [2]]]), new Date(1)];
    const { queryFn } = (queryUtils({ echo: (...args) => args }, "api") as any).echo.queryOptions(set, map, date);
    set.add(2);
    map.get(1)!.push(3);
    date.setTime(2);
    expect(await queryFn({})).to.deep.equal([new Set([1]), new Map([[1, [2]]]), new Date(1)]);
  });

  it("needs a key, and is no thenable", async () => {
    expect(() => queryUtils({}, undefined as never)).to.throw(RMIConfigurationError);
    const q = queryUtils({}, "api");
    expect(await Promise.resolve(q)).to.equal(q);
  });

  it("adds at most 1.5 kB to a page, gzipped", async () => {
    const page = 'export { connect } from "./src/index.js";';
    const [without, withIt] = await Promise.all(
      [page, `${page} export { queryUtils } from "./src/query/index.js";`].map(
        async (contents) => gzipSync(await bundleFarcall({ stdin: { contents, resolveDir: projectRoot } })).length,
      ),
    );
    expect(withIt - without).to.be.within(1, 1500);
  });
});
