import { reactive as vueReactive } from "@vue/reactivity";
import { expect } from "chai";
import {
  ClassResolverRegistry,
  RemoteObject,
  SingleClassResolver,
  Topic,
  defineValueClass,
  httpBatch,
  isRemoteObject,
  keep,
  memoryTransportPair,
  openMailbox,
  pipeline,
  preEncode,
  release,
  remote,
  send,
  transfer,
  withOptions,
} from "farcall";
import { RMIHost } from "farcall/host";
import { afterTest } from "../support/clean-up.js";
import { inMemory, overSocket, startClient, startServer } from "../support/connections.js";
import { installLibraries, library, loadSvelte } from "../support/value-libraries.js";
import { rejection } from "../support/waiting.js";

const echo = (value: unknown) => value;
const echoed = async (value: unknown) => (await inMemory({ echo })).api.echo(value);

describe("with other libraries", () => {
  let svelte: any;
  let mobx: any;
  before(installLibraries);
  before(async () => {
    svelte = await loadSvelte();
    mobx = library("mobx");
    mobx.configure({ enforceActions: "never" });
  });

  async function expectCopy(value: unknown, expected: object) {
    const arrived = await echoed(value);
    expect([arrived, arrived.constructor]).to.deep.equal([expected, expected.constructor]);
  }

  it("the rows of postgres.js arrive as an array", async () => {
    const folder = library.resolve.paths("postgres")![0];
    const { default: Result } = await import(`${folder}/postgres/src/result.js`);
    const rows = Object.assign(new Result(), { count: 1, command: "SELECT" });
    rows.push({ id: 1 });
    await expectCopy(rows, [{ id: 1 }]);
  });

  it("the query and the parameters of a Fastify request arrive as plain objects", async () => {
    const app = library("fastify")();
    afterTest(() => app.close());
    let request: any;
    app.get("/:id", async (given) => ((request = given), ""));
    await app.inject("/7?tag=a&tag=b&constructor=c");
    await expectCopy(request.params, { id: "7" });
    expect(await echoed(request.query)).to.deep.equal({ tag: ["a", "b"], constructor: "c" });
    expect((await rejection(echoed(request))).message).to.include("an instance of");
  });

  it("Svelte's collections, dates and URLs arrive as built-ins", async () => {
    await expectCopy(new svelte.SvelteMap([[1, 2]]), new Map([[1, 2]]));
    await expectCopy(new svelte.SvelteSet([1]), new Set([1]));
    await expectCopy(new svelte.SvelteDate(5), new Date(5));
    expect((await echoed(new svelte.SvelteURL("http://a/b"))).href).to.equal("http://a/b");
    expect(String(await echoed(new svelte.SvelteURLSearchParams("a=b")))).to.equal("a=b");
  });

  it("dayjs can be a value class", async () => {
    const dayjs = library("dayjs");
    defineValueClass(dayjs, "dayjs", { write: (day: any) => day.valueOf(), read: (time) => dayjs(time) });
    const arrived = await echoed(dayjs(5));
    expect([dayjs.isDayjs(arrived), arrived.valueOf()]).to.deep.equal([true, 5]);
  });

  it("one value class covers all Sequelize models", async () => {
    const { DataTypes, Model, Sequelize } = library("sequelize");
    // Building an instance needs no database, and so no driver.
    const sequelize = new Sequelize({ dialect: "sqlite", dialectModule: {} });
    const [User, Order] = ["User", "Order"].map((model) => sequelize.define(model, { name: DataTypes.STRING }));
    expect((await rejection(echoed(User.build()))).message).to.include("an instance of User");
    defineValueClass(Model, "Row", { subclasses: true, write: (row: any) => row.toJSON(), read: (data) => data });
    const arrived = await echoed([User.build({ id: 1, name: "a" }), Order.build({ id: 2 })]);
    expect(arrived).to.deep.equal([{ id: 1, name: "a" }, { id: 2 }]);
  });

  const libraries = {
    Vue: (state) => vueReactive(state),
    Svelte: (state) => svelte.reactive(state),
    MobX: (state) => mobx.observable(state),
  };
  for (const [name, reactive] of Object.entries(libraries)) {
    const stored = <T>(value: T): T => reactive({ value }).value;

    describe(`from the reactive state of ${name}`, () => {
      it("data is copied", async () => {
        const data = () => ({ list: [{ at: new Date(1) }], map: new Map([[1, new Set([{ a: 2 }])]]) });
        await expectCopy(stored(data()), data());
      });

      it("a marked object is shared, and its changes show in the state", async () => {
        class Counter {
          count = 0;
          next() {
            return ++this.count;
          }
        }
        class Remote extends RemoteObject {
          count = 0;
          next() {
            return ++this.count;
          }
        }
        const plain = () => ({ count: 0, next: Counter.prototype.next });
        const { api } = await inMemory({ use: (given) => isRemoteObject(given) && given.next() });
        for (const counter of [
          stored(remote(plain())),
          remote(stored(plain())),
          stored(remote(new Counter())),
          stored(new Remote()),
        ]) {
          expect([await api.use(counter), counter.count]).to.deep.equal([1, 1]);
        }
      });

      it("a spread of a marked object is a copy", async () => {
        expect(await echoed({ ...stored(remote({ count: 1 })) })).to.deep.equal({ count: 1 });
      });

      it("proxies, views and pipelines can be called, sent back and released", async () => {
        const [object, callback] = [remote({ echo }), () => 1];
        const { api } = await inMemory({
          get: () => [object, callback],
          is: (a, b) => a === object && b === callback,
          object: () => object,
        });
        const [proxy, fn] = stored<any>(await api.get());
        const view = stored(withOptions<any>(proxy, { timeout: 30_000 }));
        expect([await proxy.echo(1), await fn(), await view.echo(1), await api.is(view, fn)]).to.deep.equal([
          1,
          1,
          1,
          true,
        ]);
        for (const each of [proxy, fn]) release(each);
        for (const call of [proxy.echo(), fn()])
          expect((await rejection(call)).code).to.equal("RMI_RESOURCE_UNAVAILABLE");
        expect(await stored<any>(pipeline(api)).object().echo(1)).to.equal(1);
      });

      it("servers, connections, scopes and batches work", async () => {
        const server = stored(await startServer({ root: { echo }, httpBatch: true }));
        const client = stored(await startClient(server.url));
        const variables = stored(client.newVariables());
        const batch = stored<any>(httpBatch(server.url));
        expect([await client.root.echo(1), await variables.root.echo(1), await batch.echo(1)]).to.deep.equal([1, 1, 1]);
        expect([client.state, server.statistics.connections]).to.deep.equal(["open", 1]);
        variables.close();
        await server.closeWait();
        await stored(new RMIHost({ root: {} })).closeWait();
      });

      it("transports and resolvers work", async () => {
        class Point {}
        defineValueClass(Point, "libraries.Point");
        const resolver = stored(new ClassResolverRegistry()).register(stored(new SingleClassResolver("P", Point)));
        const [near, far] = stored(memoryTransportPair());
        const [{ root }] = await Promise.all([
          startClient(near, { resolver }),
          startClient(far, { root: { echo }, resolver }),
        ]);
        expect(await root.echo(new Point())).to.be.instanceOf(Point);
      });

      it("topics and mailboxes work", async () => {
        const [topic, heard] = [stored(new Topic()), [] as unknown[]];
        topic.subscribe((value) => heard.push(value));
        topic.publish(stored({ a: 1 }));
        expect([heard, topic.size]).to.deep.equal([[{ a: 1 }], 1]);
        const { client, served } = await inMemory({});
        const mailbox = stored(openMailbox(served, "inbox"));
        await send(stored(client), "inbox", 1);
        expect(await mailbox.receive()).to.equal(1);
      });

      it("received and kept streams can be read", async () => {
        async function* iterable() {
          yield 1;
        }
        const readable = () => (ReadableStream as any).from(iterable());
        const { api, client } = await overSocket({ iterable, readable });
        for (const method of ["iterable", "readable"]) {
          for (const stream of [await api[method](), await keep(client, () => api[method]())]) {
            const items: unknown[] = [];
            for await (const item of stored<any>(stream)) items.push(item);
            expect(items).to.deep.equal([1]);
          }
        }
      });

      it("pre-encoded values and transferred bytes are sent", async () => {
        const value = stored([preEncode({ a: 1 }), transfer(Uint8Array.of(1))]);
        expect(await echoed(value)).to.deep.equal([{ a: 1 }, Uint8Array.of(1)]);
      });
    });
  }
});
