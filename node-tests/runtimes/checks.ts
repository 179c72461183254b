// The core, through nothing but the public API and what every runtime has.
import { expect } from "chai";
import { connect, memoryTransportPair, messagePortTransport, oneWay, openMailbox, pingServer } from "farcall";
import { httpBatch, pipeline, release, send, withOptions, type RMIConnection } from "farcall";
import { Api, Counter, Point, collect } from "./api.js";

export interface Addresses {
  url: string;
  /** The same server, through a relay that cuts every socket after some kilobytes. Absent if it cannot resume. */
  flakyUrl?: string;
}

const failure = (promise: Promise<unknown>) =>
  promise.then(
    () => expect.fail("It did not reject"),
    (error) => error,
  );

async function collectUntil(collectOnce: () => unknown, condition: () => Promise<boolean>) {
  for (let turn = 0; !(await condition()); turn++) {
    expect(turn, "collections").to.be.below(500);
    await collectOnce();
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
}

export const checks: Record<string, (api: any, connection: RMIConnection<any>, addresses: Addresses) => Promise<void>> =
  {
    async "values come back equal"(api) {
      const values = [
        [undefined, null, true, -0, NaN, -Infinity, 1.5, -7, 2 ** 53, 2n ** 200n, -1n],
        ["", "\ufeffbom", "lone \ud800", "😀".repeat(5000), "\ufeff".repeat(100)],
        [new Date(8.64e15), /a+/giu, new Map([[{ a: 1 }, new Set([1])]]), { 1000: 1, b: [] }],
        [new Uint8Array([1]), new Float64Array([-0]), new BigInt64Array([-1n]), new ArrayBuffer(3)],
        [new DataView(new ArrayBuffer(2)), new Point(3), JSON.parse('{"__proto__":1}')],
      ].flat();
      for (const value of values) expect(await api.same(value)).to.deep.equal(value);
      expect(await api.same(values)).to.deep.equal(values);
      expect(await api.same(new Point(1))).to.be.instanceOf(Point);
      expect((await api.same(new URL("ws://a/b"))).href).to.equal("ws://a/b");
      expect(Object.keys(await api.same([1, , 3]))).to.deep.equal(["0", "2"]);
      const cycle = new Map();
      const copy = await api.same(cycle.set("self", cycle));
      expect(copy.get("self")).to.equal(copy);
    },

    async "large bytes arrive whole"(api) {
      for (const length of [20_000, 70_000, 5_000_000]) {
        const bytes = new Uint8Array(length).map((_, index) => index % 251);
        const copy: Uint8Array = await api.same(bytes);
        expect([copy.length, copy.every((byte, index) => byte === bytes[index])]).to.deep.equal([length, true]);
      }
    },

    async "a result of 30 MB arrives"(api) {
      const bytes: Uint8Array = await api.bytes(30_000_000);
      expect([bytes.length, bytes.at(-1)]).to.deep.equal([30_000_000, 7]);
    },

    async "many calls run in order"(api) {
      oneWay<any>(api).add(1);
      const sums = await Promise.all(Array.from({ length: 5000 }, () => api.add(1)));
      expect(sums).to.deep.equal(sums.map((_, index) => index + 2));
    },

    async "callbacks nest, and references come home as themselves"(api) {
      const double = (n: number) => 2 * n;
      expect(await api.apply((n: number) => api.apply(double, n + 1), 1)).to.equal(4);
      expect(await api.same(double)).to.equal(double);
      const counter = await api.counter();
      expect(await api.same(counter)).to.equal(counter);
    },

    async "errors keep their class, cause and fields"(api) {
      const error = await failure(api.fail());
      expect(error).to.be.instanceOf(RangeError).and.include({ message: "too far", code: 7 });
      expect(error.cause).to.be.instanceOf(TypeError);
      expect(await failure(api.same(new (class Row {})()))).to.include({ code: "RMI_TRANSFER" });
    },

    async "stub classes decorate their proxies"(api) {
      const counter = await api.counter();
      expect(counter).to.be.instanceOf(Counter);
      expect([await counter.first(), await counter.first(), await counter.twice()]).to.deep.equal([1, 1, 3]);
    },

    async "release, using and scopes free objects"(api, connection) {
      const before = await api.tables();
      release(await api.counter());
      {
        using _counter = await api.counter();
        using scope = connection.newVariables();
        await scope.root.counter();
      }
      await collectUntil(
        () => {},
        async () => (await api.tables()).exports === before.exports,
      );
    },

    async "the collector frees dropped proxies on both ends"(api, connection) {
      for (let n = 0; n < 200; n++) await Promise.all([api.counter(), api.apply(() => {})]);
      // A conservative collector may keep the odd one.
      await collectUntil(collect, async () => (await api.tables()).exports < 10);
      await collectUntil(
        () => api.collect(),
        async () => connection.statistics.exports < 10,
      );
    },

    async "a pipeline chains calls"(api) {
      expect(await (pipeline(api) as any).counter().next()).to.equal(1);
    },

    async "a time-out and a signal cancel the method"(api) {
      const stop = new AbortController();
      for (const options of [{ timeout: 100 }, { signal: stop.signal }]) {
        let call!: Promise<unknown>;
        const aborted = new Promise((resolve) => (call = withOptions<any>(api, options).wait(resolve)));
        await api.same(0);
        if (options.signal) stop.abort(new Error("enough"));
        expect((await failure(call)).message).to.match(/100 ms|enough/);
        await aborted;
      }
    },

    async "streams flow, and stop at the source"(api) {
      let stopped!: () => void;
      const stopping = new Promise<void>((resolve) => (stopped = resolve));
      let expected = 0;
      for await (const n of await api.count(stopped)) {
        expect(n).to.equal(expected++);
        if (n === 2000) break;
      }
      await stopping;
      const chunks: Uint8Array[] = [];
      await api.pipe(new Blob(["abc"]).stream(), new WritableStream({ write: (chunk) => void chunks.push(chunk) }));
      expect(chunks.flatMap((chunk) => [...chunk])).to.deep.equal([97, 98, 99]);
    },

    async "for await reads a stream that has arrived"(api) {
      let text = "";
      for await (const chunk of await api.same(new Blob(["abc"]).stream())) text += new TextDecoder().decode(chunk);
      expect(text).to.equal("abc");
    },

    async "promises, signals and files travel"(api) {
      const stop = new AbortController();
      const file = new File(["text"], "a.txt", { type: "image/png" });
      const copy = await api.same({ promise: Promise.resolve(1), signal: stop.signal, file });
      expect([await copy.promise, copy.file.name, copy.file.type]).to.deep.equal([1, "a.txt", "image/png"]);
      expect(await copy.file.text()).to.equal("text");
      await new Promise((resolve) => (copy.signal.addEventListener("abort", resolve), stop.abort()));
    },

    async "mailboxes and topics deliver"(api, connection) {
      const mailbox = openMailbox(connection, "out");
      await api.answerMail();
      await send(connection, "in", "letter");
      expect(await mailbox.receive()).to.deep.equal(["letter"]);
      expect(await new Promise((resolve) => api.subscribe(resolve))).to.equal("news");
    },

    async "each call runs once although the socket keeps breaking"(_api, _connection, { flakyUrl }) {
      if (!flakyUrl) return;
      await using flaky = await connect<Api>(flakyUrl, { reconnect: { minDelay: 1 } });
      let breaks = 0;
      flaky.on("state", (state) => state === "reconnecting" && breaks++);
      for (let n = 1; breaks < 3; n++) {
        const [sum] = await Promise.all([flaky.root.add(1), flaky.root.same("x".repeat(500))]);
        expect(sum).to.equal(n);
      }
    },

    async "a refusal and a wrong path are explained"(_api, _connection, { url }) {
      expect((await failure(connect(url, { auth: "wrong" }))).message).to.include("not you");
      expect((await failure(connect(`${url}/wrong`))).message).to.include("path");
      expect([await pingServer(url.replace("ws", "http")), await pingServer(`${url}/wrong`)]).to.deep.equal([
        true,
        false,
      ]);
    },

    async "the hooks see the request, at a later login too"(api, connection, { url }) {
      await connection.reauthenticate();
      expect(await api.identity()).to.equal(new URL(url).host);
    },

    async "dependent calls take one POST"(_api, _connection, { url }) {
      let posts = 0;
      const api = httpBatch<any>(url, { fetch: (to, init) => (posts++, fetch(to, init)) });
      expect([await api.same(api.counter().next()), posts]).to.deep.equal([1, 1]);
      const large = await Promise.all([api.same(new Uint8Array(1_000_000)), api.bytes(5_000_000)]);
      expect(large.map((bytes) => bytes.length)).to.deep.equal([1_000_000, 5_000_000]);
    },

    async "a batch that fails says whether it ran"(_api, _connection, { url }) {
      const refused = await failure(httpBatch<any>(url, { auth: "wrong" }).same(1));
      expect(refused).to.include({ code: "RMI_CONNECTION_REFUSED", outcome: "not-run" });
      expect(await failure(httpBatch<any>(url).same(() => {}))).to.include({
        code: "RMI_TRANSFER",
        outcome: "not-run",
      });
      expect(await failure(httpBatch<any>(`${url}/wrong`).same(1))).to.include({ code: "RMI_IO_FAILURE" });
    },

    async "a message port and the in-memory pair carry calls"() {
      const { port1, port2 } = new MessageChannel();
      for (const [near, far] of [memoryTransportPair(), [port1, port2].map((port) => messagePortTransport(port))]) {
        const [client, served] = await Promise.all([connect<Api>(near), connect(far, { root: new Api() })]);
        expect(await client.root.add(2)).to.equal(2);
        await Promise.all([client.closeWait(), served.closeWait()]);
      }
    },
  };

async function runCheck(check: (typeof checks)[string], addresses: Addresses) {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const late = new Promise((_, reject) => (timer = setTimeout(() => reject(new Error("It did not end")), 30_000)));
  try {
    await using connection = await connect(addresses.url, { closeTimeout: 1000 });
    await Promise.race([check(connection.root, connection, addresses), late]);
  } finally {
    clearTimeout(timer);
  }
}

/** Runs each check on a connection of its own. Gives, by name, null or why it failed. */
export async function runChecks(addresses: Addresses) {
  const results: Record<string, string | null> = {};
  for (const [name, check] of Object.entries(checks)) {
    results[name] = await runCheck(check, addresses).then(
      () => null,
      (error) => `${error}\n${error?.stack}`,
    );
  }
  return results;
}
