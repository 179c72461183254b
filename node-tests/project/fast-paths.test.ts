// A fast path changes no result, so nothing else notices when it stops being taken. docs/internals/architecture.md says what
// each is worth, and where the tests of the others are.
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { Readable } from "node:stream";
import { Decoder } from "cbor-x/index-no-eval";
import { expect } from "chai";
import { httpBatch, release, RemoteObject, Topic } from "farcall";
import { WebSocket } from "ws";
import { IdTable } from "../../src/base/id-table.js";
import { defaultLimits } from "../../src/base/limits.js";
import { LongFrame } from "../../src/transports/node/long-frames.js";
import { NodeSocketTransport } from "../../src/transports/node/node-socket.js";
import { decode, encode } from "../../src/values/codec.js";
import * as encoder from "../../src/values/encoder.js";
import { ValueReader } from "../../src/values/reader.js";
import { ValueWriter, type WriteContext } from "../../src/values/writer.js";
import { afterTest } from "../support/clean-up.js";
import { inMemory, overSocket, startClient, startServer } from "../support/connections.js";
import { until } from "../support/waiting.js";

/** The calls of a method from now until the test ends. */
function watch(holder: any, name: string) {
  const real = holder[name];
  const calls: { arguments: any[]; this: any }[] = [];
  afterTest(() => void (holder[name] = real));
  holder[name] = function (this: unknown, ...args: unknown[]) {
    calls.push({ arguments: args, this: this });
    return real.apply(this, args);
  };
  return calls;
}

const times = <T>(count: number, make: (index: number) => T) => Array.from({ length: count }, (_, n) => make(n));
const rows = times(100, (id) => ({ id, name: `row ${id}`, place: { city: "Oslo" } }));
const newWriter = () =>
  new ValueWriter([0], { sendLimits: defaultLimits, isReference: () => false } as unknown as WriteContext);
const tokensOf = (value: unknown) => newWriter().write(value, "value").finish().tokens;

class Thing extends RemoteObject {}
const root = { echo: (value: unknown) => value, make: () => new Thing() };

describe("the fast path is taken:", () => {
  it("Node writes frames with its own encoder, and short ASCII without the UTF-8 codec", () => {
    expect(encode).to.equal(encoder.encode);
    const measured = watch(Buffer, "byteLength");
    encode([["add", "süß"]]);
    expect(measured.map((call) => call.arguments[0])).to.deep.equal(["süß"]);
  });

  it("a small frame of numbers and names is read without cbor-x", () => {
    const decoded = watch(Decoder.prototype, "decode");
    const read = (token: unknown) => decode(encode([1, 0, [0, "add", token]]), { items: 10 });
    for (const number of [7, 0.5]) expect(read(number)).to.deep.equal([1, 0, [0, "add", number]]);
    expect(decoded.length).to.equal(0);
    read("süß");
    expect(decoded.length).to.equal(1);
  });

  it("calls and replies of bare values need no writer and no reader", async () => {
    const { api } = await overSocket(root);
    const [written, read] = [watch(ValueWriter.prototype, "write"), watch(ValueReader.prototype, "read")];
    for (const value of [7, "short", true, null, undefined]) expect(await api.echo(value)).to.equal(value);
    expect([written.length, read.length]).to.deep.equal([0, 0]);
    await api.echo(-7);
    expect([written.length, read.length]).to.deep.equal([2, 2]);
  });

  it("a result that is one remote object needs no writer, once the peer knows its class", async () => {
    const { api } = await overSocket(root);
    const written = watch(ValueWriter.prototype, "write");
    const things = [await api.make(), await api.make(), await api.make()];
    expect([new Set(things).size, written.length]).to.deep.equal([3, 1]);
  });

  it("a topic's small event needs no writer for each subscriber", async () => {
    const topic = new Topic();
    const server = await startServer({ root: { follow: (listener) => void topic.subscribe(listener) } });
    const heard: unknown[] = [];
    for (let count = 0; count < 5; count++) await (await startClient(server.url)).root.follow((n) => heard.push(n));
    const written = watch(ValueWriter.prototype, "write");
    topic.publish({ price: 1.5 });
    expect(written.length).to.equal(1);
    await until(() => heard.length === 5);
  });

  it("a Node client reads past its socket's queue, and copies a long message once, into the buffer that it keeps", async () => {
    const { api, server } = await overSocket(root);
    const [pushed, filled] = [watch(Readable.prototype, "push"), watch(LongFrame.prototype, "fill")];
    const { buffer } = await api.echo(new Uint8Array(1_000_000));
    const inPlace = filled.map((call) => call.arguments[0]).filter((chunk) => chunk.buffer === buffer);
    expect(inPlace.reduce((sum, { length }) => sum + length, 0)).to.be.above(800_000);
    // Other streams of this process are watched too, such as an earlier test's socket that is still closing.
    const port = Number(new URL(server.url).port);
    expect(pushed.filter((call) => call.this.remotePort === port).length).to.equal(0);
  });

  it("short strings travel joined", () => {
    expect(tokensOf(rows).filter((token) => typeof token === "string")).to.have.length(1);
  });

  it("long text that is not Latin travels as UTF-16", () => {
    const text = "連".repeat(1000);
    expect(tokensOf(text)).to.deep.include(Buffer.from(text, "utf16le"));
  });

  it("the tokens of a long array get their room in one step", () => {
    const writer = newWriter();
    let room = 0;
    const numbers = Object.defineProperty(times(2000, Number), 100, { get: () => (room = writer.tokens.length) });
    writer.write(numbers, "value");
    expect(room).to.be.at.least(2000);
  });

  it("rows are checked against a guess of their keys, which are not listed", () => {
    const listed = watch(Object, "keys");
    tokensOf(rows);
    expect(listed.filter((call) => !Array.isArray(call.arguments[0])).length).to.be.within(1, 3);
  });

  it("fields are read in a for-in loop", () => {
    let walks = 0;
    // Only such a loop asks for the prototype after it has asked for the keys.
    const record = new Proxy(rows[0], {
      ownKeys: (target) => ((walks ||= 1), Reflect.ownKeys(target)),
      getPrototypeOf: (target) => (walks && walks++, Reflect.getPrototypeOf(target)),
    });
    tokensOf(record);
    expect(walks).to.be.above(1);
  });

  it("objects that all differ in their keys are read into hash tables, and rows are not", async () => {
    const { api } = await inMemory({ rows: () => rows, odd: () => times(100, (n) => ({ [`key${n}`]: n })) });
    const rehomed = watch(Object, "setPrototypeOf");
    const countFor = (objects: object[]) => rehomed.filter((call) => objects.includes(call.arguments[0])).length;
    expect(countFor(await api.rows())).to.equal(0);
    expect(countFor(await api.odd())).to.be.above(80);
  });

  it("short frames go to the socket without ws's send, from both ends", async () => {
    const { api } = await overSocket(root);
    const sent = watch(WebSocket.prototype, "send");
    await api.echo("short");
    expect(sent.length).to.equal(0);
    await api.echo("long".repeat(2000));
    expect(sent.length).to.equal(2);
  });

  it("the parts of a large message leave in one write", async () => {
    const { api } = await overSocket(root);
    const together = watch(NodeSocketTransport.prototype, "together");
    await api.echo(new Uint8Array(100_000));
    expect(together.length).to.equal(2);
  });

  it("connections share the prototype of a class without stubs, if its methods are the same", async () => {
    const roots = [root, { ...root }, { make: root.make, other: () => 7 }];
    const apis = await Promise.all(roots.map(async (each) => (await inMemory(each)).api));
    const [first, same, other] = apis.map((api) => Object.getPrototypeOf(api));
    expect([same === first, other === first]).to.deep.equal([true, false]);
    expect([await apis[0].echo(1), await apis[1].echo(2), await apis[2].other()]).to.deep.equal([1, 2, 7]);
    expect([apis[1].other, apis[2].echo]).to.deep.equal([undefined, undefined]);
  });

  it("Node's own fetch gets a batch after the pending I/O, and any other fetch gets it at once", async () => {
    const { url } = await startServer({ root, httpBatch: true });
    let requests = 0;
    const count = () => requests++;
    subscribe("undici:request:create", count);
    afterTest(() => unsubscribe("undici:request:create", count));
    async function requestsInMicrotasks(options?: object) {
      requests = 0;
      const result = httpBatch<any>(url, options).echo(1);
      for (let microtasks = 0; microtasks < 200; microtasks++) await Promise.resolve();
      const early = requests;
      expect(await result).to.equal(1);
      return early;
    }
    expect([await requestsInMicrotasks(), await requestsInMicrotasks({ fetch })]).to.deep.equal([0, 1]);
    watch(globalThis, "fetch");
    expect(await requestsInMicrotasks()).to.equal(1);
  });

  it("a flush is scheduled without queueMicrotask", async () => {
    const { api } = await overSocket(root);
    const queued = watch(globalThis, "queueMicrotask");
    await api.echo(1);
    expect(queued.length).to.equal(0);
  });

  it("calls and references that come and go are kept by id in IdTables, not in Maps", async () => {
    const { api } = await inMemory(root);
    release(await api.make());
    const [added, mapped] = [watch(IdTable.prototype, "add"), watch(Map.prototype, "set")];
    for (let count = 0; count < 10; count++) release(await api.make());
    const ids = added.map((call) => call.arguments[0].id);
    expect(ids, "a call, an export and an import each").to.have.length(30);
    expect(mapped.filter(({ arguments: [key, entry] }) => ids.includes(key) && entry?.id === key).length).to.equal(0);
  });

  it("the Map of a scope's exports is replaced before it grows old", async () => {
    const { api } = await inMemory(root);
    const mapped = watch(Map.prototype, "set");
    for (let round = 0; round < 11; round++) (await Promise.all(times(100, () => api.make()))).forEach(release);
    const exported = mapped.filter((call) => call.arguments[0] instanceof Thing);
    expect(new Set(exported.map((call) => call.this)).size).to.equal(2);
  });

  it("a program that releases its proxies pays for no WeakRef", async () => {
    const { api } = await inMemory(root);
    const watched = new Set<object>();
    const Real = WeakRef;
    afterTest(() => (globalThis.WeakRef = Real));
    globalThis.WeakRef = new Proxy(Real, { construct: (_, [target]) => (watched.add(target), new Real(target)) });
    const proxies: object[] = [];
    while (proxies.length < 50) {
      proxies.push(await api.make());
      release(proxies.at(-1));
    }
    // Nothing is known of the program when the first arrives.
    expect(proxies.filter((proxy) => watched.has(proxy))).to.have.length(1);
  });
});
