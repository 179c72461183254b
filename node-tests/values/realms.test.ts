import { runInNewContext } from "node:vm";
import { reactive, readonly } from "@vue/reactivity";
import { expect } from "chai";
import { defineValueClass, isRemoteObject, remote, RMITransferError, Topic } from "farcall";
import { afterTest } from "../support/clean-up.js";
import { inMemory, overSocket, startClient, startServer } from "../support/connections.js";
import { deferred, rejection } from "../support/waiting.js";

const echo = (value: unknown) => value;

function replaceGlobal(name: string, value: unknown) {
  const before = Object.getOwnPropertyDescriptor(globalThis, name)!;
  Object.defineProperty(globalThis, name, { value, configurable: true });
  afterTest(() => Object.defineProperty(globalThis, name, before));
}

describe("values from node:vm", () => {
  it("arrive as this realm's", async () => {
    const source = `({ list: [1, , 3], date: new Date(5), map: new Map([[1, new Set([/a/g])]]), boxed: Object(1n),
      bytes: Uint8Array.of(1), floats: Float64Array.of(0.5), buffer: new ArrayBuffer(2) })`;
    const { api } = await overSocket({ echo });
    const arrived = await api.echo(runInNewContext(source));
    expect(arrived).to.deep.equal(structuredClone(runInNewContext(source)));
    expect(arrived.map).to.be.instanceOf(Map);
  });

  it("include a promise inside a result", async () => {
    const { api } = await overSocket({ get: () => runInNewContext("({ later: Promise.resolve(7) })") });
    expect(await (await api.get()).later).to.equal(7);
  });

  it("include a chunk that is larger than a message", async () => {
    async function* chunks() {
      yield runInNewContext("new Uint8Array(5000)");
    }
    const { api } = await overSocket({ chunks }, { limits: { maxMessageBytes: 2048 } });
    let size = 0;
    for await (const chunk of await api.chunks()) size += chunk.length;
    expect(size).to.equal(5000);
  });

  it("include errors, of classes that may be registered", async () => {
    const Foreign = defineValueClass(runInNewContext("(class Foreign extends RangeError {})"), "realms.Foreign");
    const { api } = await overSocket({ echo });
    expect(await api.echo(new Foreign("why"))).to.be.instanceOf(Foreign);
    expect(await api.echo(runInNewContext("new TypeError('why')"))).to.be.instanceOf(TypeError);
  });

  it("include subclasses, which arrive as the built-in", async () => {
    const { api } = await overSocket({ echo });
    for (const base of ["Map", "Date"]) {
      const type = runInNewContext(`(class Own extends ${base} {})`);
      expect((await api.echo(new type())).constructor).to.equal(globalThis[base]);
      expect(() => defineValueClass(type, "realms.Own")).to.throw(`would be no ${base}`);
    }
  });

  it("are let go of when their result is never sent", async () => {
    const cancelled = deferred();
    const stream = new ReadableStream({ cancel: () => cancelled.resolve() });
    const get = () => runInNewContext("[Symbol(), { map: new Map([[1, stream]]) }]", { stream });
    const { api } = await overSocket({ get });
    await rejection(api.get());
    await cancelled.promise;
  });

  it("are heard when they are a listener's rejection", async () => {
    const heard = deferred();
    const topic = new Topic({ onError: heard.resolve });
    topic.subscribe(runInNewContext("async () => { throw 'why' }"));
    topic.publish(1);
    expect(await heard.promise).to.equal("why");
  });
});

describe("with a global class that is not the platform's", () => {
  it("a socket carries small and large bytes, though Uint8Array is another realm's", async () => {
    const server = await startServer({ root: { echo } });
    const large = Buffer.alloc(200_000, 1);
    replaceGlobal("Uint8Array", runInNewContext("Uint8Array"));
    const { root } = await startClient(server.url);
    const [text, small, back] = await root.echo(["\ud800", Buffer.of(1), large]);
    expect([text, ...small, large.equals(back)]).to.deep.equal(["\ud800", 1, true]);
  });

  it("a date travels, though Date is a subclass", async () => {
    const { api } = await overSocket({ echo });
    replaceGlobal("Date", class Faked extends Date {});
    expect((await api.echo(new Date(5))).getTime()).to.equal(5);
  });

  it("the in-memory pair delivers, though no timer fires", async () => {
    for (const name of ["setImmediate", "setTimeout"]) replaceGlobal(name, () => 0);
    const { api, client } = await inMemory({ echo });
    expect(await api.echo(1)).to.equal(1);
    await client.closeWait();
  });
});

describe("an object that is read from Vue's reactive state", () => {
  it("travels by reference if it is marked, and runs on the wrapper", async () => {
    const counter = remote({
      count: 0,
      next() {
        return ++this.count;
      },
    });
    const state = reactive({ counter });
    const { api } = await overSocket({ use: (given: any) => isRemoteObject(given) && given.next() });
    expect([await api.use(state.counter), (await api.use(state)) as boolean]).to.deep.equal([1, false]);
    expect(state.counter.count).to.equal(1);
  });

  it("does so as an instance of a class, and through two wrappers", async () => {
    class Plain {
      name() {
        return "plain";
      }
    }
    const state = reactive({ object: remote(new Plain()) });
    const { api } = await overSocket({ use: (given: any) => given.name() });
    expect([await api.use(state.object), await api.use(readonly(state).object)]).to.deep.equal(["plain", "plain"]);
  });

  it("is copied if it is data", async () => {
    const data = { list: [{ at: new Date(1) }], map: new Map([[1, new Set([2])]]) };
    const { api } = await overSocket({ echo });
    expect(await api.echo(reactive(data))).to.deep.equal(data);
  });

  it("cannot be imitated by a peer's data, and a strict Proxy is not taken for one", async () => {
    const { api } = await overSocket({ echo });
    expect(isRemoteObject(await api.echo({ __v_raw: api }))).to.equal(false);
    const get = (target: any, key: string) => (key in target ? target[key] : expect.fail(`no ${key}`));
    expect(await api.echo(new Proxy({ port: 1 }, { get }))).to.deep.equal({ port: 1 });
  });
});

describe("a buffer", () => {
  const resizable = (size: number, maxByteLength: number) => new (ArrayBuffer as any)(size, { maxByteLength });

  it("that is resizable arrives so", async () => {
    const buffer = resizable(2, 8);
    new Uint8Array(buffer).set([1, 2]);
    const back = await (await overSocket({ echo })).api.echo(buffer);
    expect([back.resizable, back.maxByteLength, ...new Uint8Array(back)]).to.deep.equal([true, 8, 1, 2]);
  });

  it("counts against maxItems for the room that it may take", async () => {
    const { api } = await overSocket({ echo }, { limits: { maxItems: 10_000 } });
    expect((await rejection(api.echo(resizable(0, 2 ** 26)))).message).to.include("maxItems");
  });

  it("that has shrunk from under its view, or is detached, fails the call", async () => {
    const [shrunk, detached] = [resizable(8, 8), new ArrayBuffer(8)];
    const values = [new Uint8Array(shrunk, 4, 4), new DataView(shrunk, 4, 4), new Float32Array(detached), detached];
    shrunk.resize(2);
    structuredClone(detached, { transfer: [detached] });
    const { api } = await overSocket({ echo });
    for (const value of values) {
      const error = await rejection(api.echo({ value }));
      expect(error).to.be.instanceOf(RMITransferError).and.include({ outcome: "not-run" });
      expect(error.message).to.include("arguments[0].value: its buffer is detached, or has shrunk");
    }
    expect(await api.echo(new Uint8Array(shrunk, 2))).to.deep.equal(new Uint8Array());
  });

  it("of a type that the receiver lacks fails the call, and names the type", async () => {
    const value = Float32Array.of(1);
    const { api } = await overSocket({ echo });
    replaceGlobal("Float32Array", undefined);
    expect((await rejection(api.echo(value))).message).to.include("the receiver's runtime has no Float32Array");
    expect(await api.echo(1)).to.equal(1);
  });
});

describe("a value class whose write shares the instance itself", () => {
  class Page {
    constructor(
      readonly title: string,
      readonly self?: any,
    ) {}
    load() {
      return `the text of ${this.title}`;
    }
  }
  defineValueClass(Page, "realms.Page", {
    write: (page) => ({ title: page.title, self: remote(page) as object }),
    read: ({ title, self }) => new Page(title, self),
  });

  it("arrives as itself every time, with a proxy of the original", async () => {
    const page = new Page("one");
    const { api } = await overSocket({ get: () => [page, page], isOriginal: (given: Page) => given === page });
    for (let round = 0; round < 3; round++) {
      const [first, second] = await api.get();
      expect([first.title, first === second, isRemoteObject(first)]).to.deep.equal(["one", true, false]);
      expect([await first.self.load(), await api.isOriginal(first.self)]).to.deep.equal(["the text of one", true]);
    }
  });

  it("is still a bare proxy if the program has marked it", async () => {
    const { api } = await overSocket({ get: () => remote(new Page("one")) });
    expect(isRemoteObject(await api.get())).to.equal(true);
  });
});
