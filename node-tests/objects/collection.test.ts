import { expect } from "chai";
import { oneWay, release, remote } from "farcall";
import { afterTest } from "../support/clean-up.js";
import { inMemory, overSocket, startClient, startServer } from "../support/connections.js";
import { startProcess } from "../support/processes.js";
import { RawPeer, control, raise } from "../support/raw-peer.js";
import { nextEvent, until } from "../support/waiting.js";

const COLLECT = 18;
const fixture = (name: string) => new URL(`../fixtures/lifetimes/${name}.ts`, import.meta.url);
const root = { make: (length: number) => Array.from({ length }, () => remote({})), ping() {} };
const requestsTo = ({ messages }: RawPeer) => messages.filter(([type]) => type === COLLECT);

describe("collection", () => {
  it("frees what an idle process has dropped, and keeps no process alive", async () => {
    // Without its memory reducer, V8 does not collect merely because it is idle.
    const child = startProcess(fixture("idle"), [], { nodeFlags: ["--no-memory-reducer"] });
    for (const name of ["objects", "callbacks", "streams", "relayed"]) expect(await child.line()).to.equal(name);
    expect(await child.exited).to.equal(0);
  });

  it("goes on after a session has been collected with finalizers still due", async () => {
    const child = startProcess(fixture("ends-between-collections"), [], { nodeFlags: ["--expose-gc"] });
    for (const kind of ["object", "stream"]) expect(await child.line()).to.equal(kind);
  });

  it("has a timer only while a proxy or a stream is held", async () => {
    const { api } = await inMemory({ ...root, stream: () => new ReadableStream() });
    const timers = new Set<unknown>();
    const { setInterval, clearInterval } = globalThis;
    afterTest(() => Object.assign(globalThis, { setInterval, clearInterval }));
    globalThis.setInterval = ((run: () => void, delay: number) => {
      const timer = setInterval(run, delay);
      // Other tests may have left tables, whose timers are set anew with longer delays.
      if (delay === 500) timers.add(timer);
      return timer;
    }) as any;
    globalThis.clearInterval = (timer) => {
      timers.delete(timer);
      clearInterval(timer);
    };

    const held = await api.make(2);
    expect(timers.size).to.equal(1);
    held.forEach(release);
    expect(timers.size).to.equal(0);
    const stream = await api.stream();
    expect(timers.size).to.equal(1);
    await stream.cancel();
    await api.ping();
    expect(timers.size).to.equal(0);
  });

  for (const name of ["FinalizationRegistry", "WeakRef"]) {
    it(`is all that is lost without ${name}`, async () => {
      const child = startProcess(fixture("no-finalizers"), [name]);
      expect(JSON.parse(await child.line())).to.deep.equal(["a", "b", 2, 1, 2, 1, "open"]);
    });
  }

  describe("makes messages wait while a table is nearly full", () => {
    const limits = { maxReferences: 1000 };

    it("until there is room", async () => {
      const { api } = await overSocket(root, { limits });
      const held = await api.make(800);
      const order: string[] = [];
      const replied = api.ping().then(() => order.push("reply"));
      setTimeout(() => {
        order.push("room");
        held.forEach(release);
      }, 200);
      await replied;
      expect(order).to.deep.equal(["room", "reply"]);
    });

    it("but not for ever, and loses none to a goodbye", async () => {
      const taken: unknown[] = [];
      const { api, client, served } = await overSocket({ take: (value: unknown) => taken.push(value) }, { limits });
      const closed = nextEvent(served, "close");
      oneWay(api).take(root.make(800));
      oneWay(api).take("last");
      await until(() => taken.length > 0);
      client.abort();
      await closed;
      expect(taken[1]).to.equal("last");
    });
  });

  describe("is asked of the peers", () => {
    /** This process has more than that resident, so such a server is short of memory. */
    const limits = { maxTotalBytes: 16 * 2 ** 20 };

    async function holding(url: string, count: number, greeting: object = { collects: true }) {
      const peer = await RawPeer.connect(url, greeting);
      await peer.call("", "make", count);
      return peer;
    }

    it("that hold the most, by a server that is short of memory, if they know the message", async () => {
      const { rss } = process.memoryUsage;
      afterTest(() => (process.memoryUsage.rss = rss));
      process.memoryUsage.rss = () => 0;
      const { url } = await startServer({ root, limits });
      const light = await Promise.all(Array.from({ length: 40 }, () => holding(url, 1)));
      const [heavy, old] = [await holding(url, 50), await holding(url, 50, {})];
      expect([...light, heavy].flatMap(requestsTo)).to.deep.equal([]);

      process.memoryUsage.rss = rss;
      await until(
        () => requestsTo(heavy).length > 0,
        () => heavy.call("", "make", 1),
      );
      await Promise.all([old, ...light].map((peer) => peer.call("", "ping")));
      expect(requestsTo(heavy)).to.deep.equal([[COLLECT, 3]]);
      expect(requestsTo(old)).to.deep.equal([]);
      expect(light.flatMap(requestsTo)).to.have.length(30);
    });

    it("by a page that is short of memory", async () => {
      const server = await startServer({ root });
      const peer = await holding(server.url, 100);
      expect(requestsTo(peer)).to.deep.equal([]);
      Object.assign(performance, { memory: { usedJSHeapSize: 3, jsHeapSizeLimit: 4 } });
      afterTest(() => Reflect.deleteProperty(performance, "memory"));
      await peer.call("", "make", 1000);
      expect(requestsTo(peer)).to.have.length(1);
    });

    it("across a gateway, of those that hold what it has relayed", async () => {
      const service = await startServer({ root, limits });
      const upstream = await startClient(service.url);
      const gateway = await startServer({
        root: { make: (count: number) => upstream.root.make(count), own: root.make },
      });
      const bystander = await RawPeer.connect(gateway.url, { collects: true });
      await bystander.call("", "own", 1);
      const page = await holding(gateway.url, 1);
      await until(
        () => requestsTo(page).length > 0,
        () => page.call("", "make", 1),
      );
      await bystander.call("", "own", 1);
      expect([requestsTo(page)[0], requestsTo(bystander)]).to.deep.equal([[COLLECT, 2], []]);
    });

    it("unless prompts are off, which the greeting says", async () => {
      for (const promptCollections of [true, false]) {
        const { url } = await startServer({ root, limits, promptCollections });
        const peer = await holding(url, 5);
        await peer.call("", "ping");
        expect(raise(await peer.control(control.WELCOME), 2).collects).to.equal(promptCollections);
        expect(requestsTo(peer)).to.have.length(promptCollections ? 1 : 0);
      }
    });

    it("and a request that is malformed ends the session", async () => {
      const peer = await RawPeer.connect((await startServer({ root })).url);
      peer.send([COLLECT, 1e9]);
      await peer.call("", "ping");
      peer.send([COLLECT, "now"]);
      expect((await peer.goodbye()).name).to.equal("RMIProtocolError");
    });
  });
});
