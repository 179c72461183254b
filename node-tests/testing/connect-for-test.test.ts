// Fake timers are tested with the runners that have them, in node-tests/frameworks.
import { expect } from "chai";
import { RemoteObject, currentCall } from "farcall";
import { connectForTest } from "farcall/testing";
import { afterTest } from "../support/clean-up.js";
import { deferred, rejection } from "../support/waiting.js";

async function start(serverOptions, clientOptions = {}) {
  const test = await connectForTest<any>(serverOptions, clientOptions);
  afterTest(test.close);
  return test;
}

class Counter extends RemoteObject {
  #count = 0;
  next() {
    return ++this.#count;
  }
}

/** Any delay of the dialler's own would outlast the test. */
const slowDialler = { reconnect: { minDelay: 1e7, maxDelay: 1e7 } };

/** Mocha starts its own once the test has first yielded. */
async function timers() {
  await new Promise(setImmediate);
  return process.getActiveResourcesInfo().filter((name) => name === "Timeout").length;
}

describe("connectForTest", () => {
  it("sends values through the codec, within the limits of the profile", async () => {
    const { root } = await start({ profile: "public", root: { echo: (value) => value } });
    const sent = new Map([["when", new Date(0)]]);
    const echoed = await root.echo(sent);
    expect(echoed).to.deep.equal(sent);
    expect(echoed).to.not.equal(sent);
    expect((await rejection(root.echo(new (class Unknown {})()))).code).to.equal("RMI_TRANSFER");
    expect((await rejection(root.echo(new Uint8Array(3_000_000)))).message).to.include("maxMessageBytes");
  });

  it("runs the hooks in order, with a request that reads as Node's and as Fetch's", async () => {
    const seen: unknown[] = [];
    const { root, close } = await start(
      {
        path: "/rpc",
        validateSocket: ({ headers, socket }) => seen.push(headers.cookie, socket.remoteAddress),
        authenticate: (name, { headers, url }) => (seen.push(headers.get("Cookie"), new URL(url).pathname), name),
        root: ({ identity }) => ({ whoAmI: () => identity }),
        setupConnection: () => seen.push("set up"),
        onClose: () => seen.push("closed"),
      },
      { auth: () => "ada", headers: { Cookie: "a=1" } },
    );
    expect(await root.whoAmI()).to.equal("ada");
    await Promise.all([close(), close()]);
    expect(seen).to.deep.equal(["a=1", "127.0.0.1", "a=1", "/rpc", "set up", "closed"]);
  });

  it("rejects when a hook or the check of origins refuses, and leaves no timer", async () => {
    const before = await timers();
    const refused = await rejection(start({ profile: "public", authenticate: () => undefined }));
    expect(refused.code).to.equal("RMI_CONNECTION_REFUSED");
    const page = { headers: { origin: "https://other.example" } };
    expect((await rejection(start({ origins: ["https://app.example"] }, page))).message).to.include("origin");
    expect(await timers()).to.be.at.most(before);
  });

  it("runs the hooks that the options inherit, with their `this`", async () => {
    class Options {
      root = {};
      #key = "good";
      authenticate(key) {
        if (key !== this.#key) throw new Error("unknown key");
      }
    }
    await start(new Options(), { auth: "good" });
    expect((await rejection(start(new Options()))).message).to.include("unknown key");
  });

  it("resumes after cut(), and runs a call that was on the way once", async () => {
    const { root, connection, cut } = await start({ root: { counter: () => new Counter() } }, slowDialler);
    const counter = await root.counter();
    const sent = counter.next();
    await Promise.resolve();
    const back = cut();
    expect(connection.state).to.equal("reconnecting");
    await back;
    expect([connection.state, await sent, await counter.next()]).to.deep.equal(["open", 1, 2]);
  });

  it("loses the session in restart(), without waiting for a call that never ends", async () => {
    const started = deferred<AbortSignal>();
    let roots = 0;
    const hang = () => new Promise(() => started.resolve(currentCall()!.signal));
    const makeRoot = () => ({
      counter: () => new Counter(),
      number: (
        (n) => () =>
          n
      )(++roots),
      hang,
    });
    const { root, restart } = await start({ root: makeRoot, closeTimeout: 1e7 }, slowDialler);
    const counter = await root.counter();
    const hung = rejection(root.hang());
    const signal = await started.promise;
    await restart();
    expect([signal.aborted, (await hung).outcome, await root.number()]).to.deep.equal([true, "unknown", 2]);
    expect((await rejection(counter.next())).code).to.equal("RMI_RESOURCE_UNAVAILABLE");
  });

  it("takes cuts and restarts that overlap", async () => {
    const { root, cut, restart } = await start({ root: { one: () => 1 } }, slowDialler);
    for (let turns = 0; turns < 12; turns++) {
      const first = cut();
      for (let turn = 0; turn < turns; turn++) await (turn < 8 ? undefined : new Promise(setImmediate));
      await Promise.all([first, restart(), cut()]);
      expect(await root.one()).to.equal(1);
    }
  });

  it("rejects cut() and restart() if the client does not get back in", async () => {
    const tokens = new Set(["good"]);
    const options = { profile: "public", authenticate: (token) => tokens.has(token), root: {} };
    const { cut, restart } = await start(options, { auth: "good" });
    tokens.clear();
    expect((await rejection(restart())).code).to.equal("RMI_CONNECTION_REFUSED");
    expect((await rejection(cut())).code).to.equal("RMI_CONNECTION_REFUSED");
  });

  it("repeats no timer for a crowded table, so that running all timers ends", async () => {
    const { root } = await start({ limits: { maxReferences: 2 }, root: { counter: () => new Counter() } });
    const { setInterval } = globalThis;
    let intervals = 0;
    afterTest(() => (globalThis.setInterval = setInterval));
    globalThis.setInterval = ((run, delay) => (intervals++, setInterval(run, delay))) as typeof setInterval;
    expect(await (await root.counter()).next()).to.equal(1);
    expect(intervals).to.equal(0);
  });

  it("ends both sides at the end of `await using`, and leaves no timer", async () => {
    const before = await timers();
    let served;
    let client;
    {
      await using test = await connectForTest({ root: {}, setupConnection: (connection) => (served = connection) });
      client = test.connection;
      void test.cut();
    }
    expect([client.state, served.state]).to.deep.equal(["closed", "closed"]);
    expect(await timers()).to.be.at.most(before);
  });
});
