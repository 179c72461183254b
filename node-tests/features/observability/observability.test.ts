import { format } from "node:util";
import { expect } from "chai";
import { RMIConfigurationError, RemoteObject, oneWay, preEncode, release, withOptions } from "farcall";
import { afterTest } from "../../support/clean-up.js";
import { inMemory, overSocket, startClient, startServer } from "../../support/connections.js";
import { Relay } from "../../support/relay.js";
import { deferred, nextEvent, rejection, until } from "../../support/waiting.js";

function replace(object: any, key: string, value: unknown) {
  const original = Object.getOwnPropertyDescriptor(object, key);
  Object.defineProperty(object, key, { value, configurable: true, writable: true, enumerable: true });
  afterTest(() => (original ? Object.defineProperty(object, key, original) : delete object[key]));
}

/** The lines traced from now on, with the numbers of calls counted from the first. */
function captureTrace() {
  const lines: string[] = [];
  let first: number | undefined;
  replace(console, "error", (...args: unknown[]) => {
    lines.push(format(...args).replace(/#(\d+)/, (_, number) => `#${number - (first ??= +number) + 1}`));
  });
  return lines;
}

const root = {
  echo: (value: unknown) => value,
  fail: (error: unknown = new RangeError("no")) => Promise.reject(error),
  make: () => new RemoteObject(),
};

describe("self and peer", () => {
  it("have the names that each end gave, or empty ones", async () => {
    const { client, served } = await overSocket({}, { name: "shop" }, { name: "till" });
    const names = [client.self, client.peer, served.self, served.peer].map(({ name }) => name);
    expect(names).to.deep.equal(["till", "shop", "shop", "till"]);
    const nameless = (await inMemory({})).client;
    expect([nameless.self, nameless.peer]).to.deep.equal([{ name: "" }, { name: "" }]);
  });
});

describe("oneWay", () => {
  it("returns nothing, gets no reply, keeps its place among calls, and reports errors at the callee", async () => {
    const seen: number[] = [];
    const { api, client, served } = await inMemory({ ...root, note: (n: number) => seen.push(n) });
    const [{ framesSent }, reported] = [served.statistics, nextEvent(served, "error")];
    expect([oneWay<any>(api).note(1), oneWay<any>(api).make(), oneWay<any>(api).fail()]).to.eql(
      Array(3).fill(undefined),
    );
    expect(client.statistics.pendingCalls).to.equal(0);
    expect(await reported).to.be.instanceOf(RangeError);
    expect(served.statistics).to.include({ framesSent, exports: 0 });
    void api.note(2);
    oneWay<any>(api).note(3);
    await api.note(4);
    expect(seen).to.deep.equal([1, 2, 3, 4]);
  });
});

describe("statistics", () => {
  it("count references, pending calls, bytes and frames, without an option", async () => {
    const gate = deferred();
    const { api, client, served } = await overSocket({ ...root, wait: () => gate.promise });
    const before = client.statistics;
    const made = await api.make(new Uint8Array(200_000));
    const waiting = api.wait(() => {});
    expect(client.statistics).to.include({ exports: 1, imports: 1, pendingCalls: 1 }).and.not.have.property("methods");
    gate.resolve();
    await waiting;
    const [near, far] = [client.statistics, served.statistics];
    expect(near.bytesSent - before.bytesSent).to.be.within(200_000, 201_000);
    expect(near).to.include({ pendingCalls: 0, bytesReceived: far.bytesSent, framesReceived: far.framesSent });
    expect(far).to.include({ bytesReceived: near.bytesSent, framesReceived: near.framesSent });
    release(made);
    await client.closeWait();
    expect(client.statistics).to.include({ exports: 0, imports: 0 });
    expect(client.statistics.bytesSent).to.be.above(near.bytesSent);
  });

  it("count calls and errors by method, in each direction", async () => {
    const options = { collectStatistics: true };
    const { api, client, served } = await inMemory({ ...root, back: (callback) => callback() }, options, options);
    await Promise.allSettled([api.echo(), api.echo(Symbol()), api.fail(), api.back(() => {})]);
    await client.getRemoteContextVariable("none");
    const counts = (rows = {}) => Object.entries<any>(rows).map(([name, row]) => `${name} ${row.calls} ${row.errors}`);
    const [near, far] = [client.statistics.methods!, served.statistics.methods!];
    expect(counts(near.outgoing)).to.have.members(["echo 2 1", "fail 1 1", "back 1 0", "(variable) 1 0"]);
    expect(counts(far.incoming)).to.have.members(["echo 1 0", "fail 1 1", "back 1 0", "(variable) 1 0"]);
    expect([counts(near.incoming), counts(far.outgoing)]).to.deep.equal([["(function) 1 0"], ["(function) 1 0"]]);
  });

  it("give latency percentiles to within a tenth", async () => {
    let now = 0;
    const { api, client } = await inMemory({ take: (time: number) => (now += time) }, {}, { collectStatistics: true });
    replace(performance, "now", () => now);
    for (let time = 100; time > 0; time--) await api.take(time);
    const { latency } = client.statistics.methods!.outgoing.take;
    for (const [name, time] of Object.entries({ p50: 50, p90: 90, p99: 99 })) {
      expect(latency[name], name).to.be.closeTo(time, time / 10);
    }
    expect(latency.max).to.equal(100);
  });

  it("keep 512 names, and the rest in one row", async () => {
    const names = Array.from({ length: 600 }, (_, index) => `method${index}`);
    const { api, served } = await inMemory(Object.fromEntries(names.map((name) => [name, () => {}])), {
      collectStatistics: true,
    });
    await Promise.all(names.map((name) => api[name]()));
    const { incoming } = served.statistics.methods!;
    expect([Object.keys(incoming).length, incoming["(other)"].calls]).to.deep.equal([513, 88]);
  });
});

describe("traceLevel", () => {
  it("prints more at each level, and can change on a live connection", async () => {
    const { api, client, served } = await inMemory(root, { name: "shop" }, { name: "till" });
    const lines = captureTrace();
    const traced = async (level: number, run: () => unknown) => {
      client.traceLevel = level;
      await run();
      return lines.splice(0).map((line) => line.replace("farcall [till | shop] ", ""));
    };
    const calls = async () => [await api.echo({ a: [1n] }), await rejection(api.fail()), oneWay<any>(api).echo()];
    expect([await traced(0, calls), await traced(1, calls)]).to.deep.equal([[], []]);
    expect(await traced(2, calls)).to.deep.equal([
      "-> #1 echo(…)",
      "<- #1 echo returned",
      "-> #2 fail()",
      "<- #2 fail threw",
      "-> #3 echo() one-way",
    ]);
    expect(await traced(3, calls)).to.deep.equal([
      "-> #4 echo({a: [1n]})",
      "<- #4 echo returned {a: [1n]}",
      "-> #5 fail()",
      "<- #5 fail threw RangeError: no",
      "-> #6 echo() one-way",
    ]);
    const hold = (name: string) => () => (served.getVariables(name), served.getRemoteContextVariable(""));
    expect((await traced(3, hold("a"))).join()).to.not.include("scope");
    expect(await traced(4, hold("b"))).to.include('<- scope [":b", true]');
    expect(await traced(1, () => client.closeWait())).to.deep.equal(["closing", "closed"]);
  });

  it("comes from FARCALL_TRACE unless it is given, and must be 0 to 4", async () => {
    captureTrace();
    const { FARCALL_TRACE } = process.env;
    afterTest(() => (FARCALL_TRACE ? (process.env.FARCALL_TRACE = FARCALL_TRACE) : delete process.env.FARCALL_TRACE));
    for (const [setting, level] of Object.entries({ "2": 2, "": 0, yes: 0 })) {
      process.env.FARCALL_TRACE = setting;
      const { client, served } = await inMemory({}, { traceLevel: 1 });
      expect([client.traceLevel, served.traceLevel]).to.deep.equal([level, 1]);
      for (const wrong of [5, -1, 1.5, NaN]) expect(() => (client.traceLevel = wrong)).to.throw(RMIConfigurationError);
    }
  });

  it("never prints credentials, when connecting, calling, resuming or failing to dial", async () => {
    const lines = captureTrace();
    const server = await startServer({ root, traceLevel: 4, authenticate: (credentials) => credentials });
    const relay = await Relay.to(server.port);
    const client = await startClient(`${relay.url.replace("//", "//me:hunter2@")}/?key=hunter2`, {
      traceLevel: 4,
      auth: "hunter2",
      headers: { cookie: "hunter2" },
      reconnect: { minDelay: 5, maxDelay: 20 },
    });
    await withOptions<any>(client.root, { metadata: { user: "hunter2" } }).echo({ user: "me", password: "hunter2" });
    relay.refusing = true;
    relay.cut();
    await until(() => lines.some((line) => line.includes("dialling failed")));
    relay.refusing = false;
    await client.root.echo();
    expect(lines.join("\n"))
      .to.include('{user: "me", password: <hidden>}')
      .and.not.match(/hunter2|[0-9a-f]{32}/);
  });

  it("prints one short line for any value, runs no getter, and survives what a peer sends", async () => {
    const { api, client, served } = await inMemory(root, { name: "\u001b[2J\n%s" });
    const lines = captureTrace();
    client.traceLevel = served.traceLevel = 3;
    let reads = 0;
    const cycle: unknown[] = [];
    cycle.push(cycle);
    const nameless = new Error("first\nsecond\u202e");
    await api.echo(Object.defineProperty({}, "lazy", { get: () => ++reads, enumerable: true }));
    await api.echo(cycle, "x".repeat(100_000), Array(100_000).fill(1), 2n ** 100_000n, preEncode(1), new Map());
    await rejection(api.fail(nameless));
    // Writing an error reads its name first, and its fields after.
    const names: unknown[] = ["Error", "Error", { toString: 1 }];
    client.traceLevel = 0;
    Object.defineProperty(nameless, "name", { get: () => names.shift() ?? { toString: 1 }, enumerable: true });
    await rejection(api.fail(nameless));
    served.traceLevel = 0;
    expect(reads).to.equal(1);
    expect(lines.join("\n")).to.include("<getter>").and.include("<PreEncoded>").and.include("<unprintable>");
    for (const line of lines)
      expect(line)
        .to.have.length.below(400)
        .and.not.match(/[\p{Cc}\p{Cf}]/u);
  });
});
