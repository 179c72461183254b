import { randomBytes } from "node:crypto";
import { expect } from "chai";
import { RemoteObject, currentCall, onUnreferenced, oneWay, release, withOptions } from "farcall";
import { Ledger, bookAll, cutAtRandom, eager, expectEachOnce, range, serveLedger } from "../fixtures/network/ledger.js";
import { Random } from "../fixtures/network/random.js";
import { startClient, untilEmpty } from "../support/connections.js";
import { RawPeer, control } from "../support/raw-peer.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

async function throughRelay(serverOptions = {}, clientOptions = {}) {
  const { ledger, server, relay } = await serveLedger(serverOptions);
  const client = await startClient(relay.url, { ...eager, ...clientOptions });
  const reaches = (state: string) => until(() => client.state === state);
  /** Keeps the client off until `relay.refusing` is false again. */
  const cutOff = () => {
    relay.refusing = true;
    relay.cut();
    return reaches("reconnecting");
  };
  return { ledger, server, relay, client, reaches, cutOff, api: client.root, served: server.connections[0] };
}

describe("resume", () => {
  it("runs thousands of calls and callbacks once each, in order, through hundreds of cuts", async () => {
    const { ledger, server, relay, client, served } = await throughRelay();
    cutAtRandom(relay, 1);
    const seen = await bookAll({ client, release, count: 3000 });
    expectEachOnce(seen, ledger, relay, 3000);
    await untilEmpty([client, served]);
    expect(server.connections).to.deep.equal([served]);
  });

  it("carries large values through cuts in the middle of them", async () => {
    const { relay, api } = await throughRelay({ root: { echo: (value) => value } });
    const random = new Random(2);
    relay.cutAfter = () => random.below(900_000);
    relay.cut();
    for (let round = 0; round < 20; round++) {
      const value = { bytes: new Uint8Array(randomBytes(150_000)), text: randomBytes(40_000).toString("hex") };
      const echoed = await api.echo(value);
      expect(echoed.text === value.text && Buffer.from(echoed.bytes).equals(value.bytes)).to.equal(true);
    }
    expect(relay.cuts).to.be.above(10);
  });

  it("keeps streams, promises and one-way calls going", async () => {
    const ledger = new Ledger();
    const root = {
      add: (entry) => ledger.add(entry),
      async *count(start: Promise<number>) {
        for (let next = await start; next < 1000; next++) yield next;
      },
    };
    const { relay, api } = await throughRelay({ root });
    const start = deferred();
    const numbers = await api.count(start.promise);
    cutAtRandom(relay, 3);
    start.resolve(0);
    for await (const number of numbers) oneWay(api).add(number);
    await api.add(1000);
    expect(ledger.entries).to.deep.equal(range(1001));
    expect(relay.cuts).to.be.above(10);
  });

  it("reports the states on both ends, and starts no new session", async () => {
    const { relay, client, api, served, cutOff } = await throughRelay();
    const events = [[], []] as string[][];
    [client, served].forEach((end, index) => {
      end.on("state", (state) => events[index].push(state));
      end.on("session", () => events[index].push("session"));
      end.on("error", () => events[index].push("error"));
    });
    await cutOff();
    const queued = api.add("made while cut off");
    await until(() => served.state === "reconnecting");
    relay.refusing = false;
    expect(await queued).to.equal(0);
    expect(events).to.deep.equal(range(2).map(() => ["reconnecting", "open"]));
  });

  it("never runs a call that was rejected before it was sent", async () => {
    const { ledger, relay, client, api, served, cutOff } = await throughRelay();
    await cutOff();
    const controller = new AbortController();
    const aborted = rejection(withOptions(api, { signal: controller.signal }).book(1, () => {}));
    controller.abort("changed my mind");
    const timedOut = await rejection(withOptions(api, { timeout: 1 }).add(2));
    expect(timedOut).to.include({ code: "RMI_TIMEOUT", outcome: "not-run" });
    expect(await aborted).to.equal("changed my mind");
    relay.refusing = false;
    await api.add(3);
    expect(ledger.entries).to.deep.equal([3]);
    await untilEmpty([client, served]);
  });

  it("leaves one session with one socket when the old socket still looks open", async () => {
    const { server, relay, api, served } = await throughRelay();
    const states: string[] = [];
    served.on("state", (state) => states.push(state));
    relay.cutClientSide();
    expect(await api.add("once")).to.equal(0);
    await until(() => relay.open === 1);
    expect(relay.accepted).to.equal(2);
    expect(server.connections).to.deep.equal([served]);
    expect(states).to.deep.equal([]);
  });

  it("gives nothing for a wrong secret, and leaves the session with its owner", async () => {
    const earlierIdentities: unknown[] = [];
    const { server } = await serveLedger({
      root: () => new Ledger(),
      authenticate: (name, _request, earlier) => (earlierIdentities.push(earlier), name),
    });
    const owner = await RawPeer.connect(server.url, { credentials: "owner", resumeWindow: 30_000 });
    await owner.call("", "add", "private");
    const { session, secret } = owner.welcome;
    for (const guess of [{}, { secret: "" }, { secret: "0".repeat(secret.length) }, { secret: `${secret}0` }]) {
      const other = await RawPeer.connect(server.url, { credentials: "other", session, received: 0, ...guess });
      expect(other.welcome.session).not.to.equal(session);
      expect(other.welcome).not.to.have.property("received");
      expect((await other.call("", "add", "first")).value).to.equal(0);
      expect(other.messages).to.have.length(1);
    }
    expect(earlierIdentities).to.deep.equal(range(5).map(() => undefined));
    expect((await owner.call("", "add", "still mine")).value).to.equal(1);
  });

  it("gives nothing for the right secret with refused credentials", async () => {
    const { server } = await serveLedger({
      authenticate(token) {
        if (token !== "good") throw new Error("bad token");
      },
    });
    const owner = await RawPeer.connect(server.url, { credentials: "good", resumeWindow: 30_000 });
    await owner.call("", "add", "private");
    const other = await RawPeer.open(server.url);
    other.hello({ credentials: "bad", session: owner.welcome.session, secret: owner.welcome.secret, received: 0 });
    await other.closed;
    expect(other.controls.map(([kind]) => kind)).to.deep.equal([control.GOODBYE]);
    expect(other.messages).to.deep.equal([]);
    expect((await owner.call("", "add", "still mine")).value).to.equal(1);
  });

  it("asks for credentials again, and shows authenticate the earlier identity", async () => {
    const seen: unknown[] = [];
    let tokens = 0;
    const authenticate = (token, _request, earlier) => (seen.push([token, earlier]), `user ${token}`);
    const { relay, api, served } = await throughRelay({ authenticate }, { auth: async () => ++tokens });
    relay.cut();
    await api.add(0);
    expect(seen).to.deep.equal([
      [1, undefined],
      [2, "user 1"],
    ]);
    expect(served.identity).to.equal("user 2");
  });

  it("survives a resume that is overtaken by a later one while its hook runs", async () => {
    const slow = deferred();
    let attempts = 0;
    const authenticate = () => (++attempts === 2 ? slow.promise : undefined);
    const { ledger, server, relay, api } = await throughRelay({ authenticate });
    relay.cut();
    const first = api.add(0);
    await until(() => attempts === 2);
    relay.cutClientSide();
    await first;
    await api.add(1);
    slow.resolve();
    await api.add(2);
    expect(ledger.entries).to.deep.equal(range(3));
    expect(server.connections).to.have.length(1);
  });

  it("resumes in the middle of setupConnection", async () => {
    const { relay } = await serveLedger({ setupConnection: (connection) => connection.root.greet() });
    let greetings = 0;
    const root = { greet: () => (greetings++, relay.cut()) };
    const client = await startClient(relay.url, { ...eager, root });
    expect([await client.root.add(0), greetings, client.state]).to.deep.equal([0, 1, "open"]);
  });

  it("frees a client that never returns after the window, and tells each object once", async () => {
    const told: string[] = [];
    class Held extends RemoteObject {
      constructor(readonly label: string) {
        super();
      }
      [onUnreferenced]() {
        told.push(this.label);
      }
      child() {
        return new Held("child");
      }
      wait() {
        currentCall()!.signal.addEventListener("abort", () => told.push("signal"));
        return new Promise(() => {});
      }
    }
    const options = { root: () => new Held("root"), reconnect: { resumeWindow: 300 } };
    const { server, api, served, cutOff } = await throughRelay(options);
    const waiting = rejection(api.wait());
    const child = await api.child();
    const toldWhenCut = nextEvent(served, "state").then(() => [...told]);
    const closed = nextEvent(served, "close");
    await cutOff();
    expect(await toldWhenCut).to.deep.equal([]);
    expect((await closed).message).to.contain("reconnect.resumeWindow (300 ms)");
    expect(await waiting).to.include({ code: "RMI_IO_FAILURE", outcome: "unknown" });
    expect(server.connections).to.deep.equal([]);
    await server.closeWait();
    expect(told).to.have.members(["child", "root", "signal"]);
    release(child);
  });

  for (const side of ["server", "client"]) {
    it(`ends the session with its socket when the ${side} has reconnect: false`, async () => {
      const off = { reconnect: false };
      const { relay, client, served } = await (side === "server" ? throughRelay(off) : throughRelay({}, off));
      const ended = [nextEvent(served, "close"), nextEvent(client, side === "server" ? "session" : "close")];
      const state = nextEvent(served, "state");
      relay.cut();
      await Promise.all(ended);
      expect(await state).to.equal("closed");
    });
  }

  describe("acknowledgements", () => {
    it("ride on calls and replies", async () => {
      const { client, api, served } = await throughRelay();
      const before = [client, served].map(({ statistics }) => statistics.framesSent);
      for (const entry of range(500)) await api.add(entry);
      expect([client, served].map(({ statistics }) => statistics.framesSent)).to.deep.equal(before.map((n) => n + 500));
      expect(client.statistics.bufferedBytes).to.equal(0);
      expect(served.statistics.bufferedBytes).to.be.within(1, 1000);
    });

    it("go by themselves when traffic flows one way", async () => {
      const { ledger, client, api } = await throughRelay({ heartbeat: { interval: Infinity } });
      for (const entry of range(100)) oneWay(api).add(`${entry}`.repeat(50_000));
      await until(() => ledger.entries.length === 100 && client.statistics.bufferedBytes < 100_000);
    });

    it("free the buffers of an idle link at its next heartbeat", async () => {
      const { client, api, served } = await throughRelay({}, { heartbeat: { interval: 20 } });
      await api.add("a reply that nothing follows");
      await until(() => client.statistics.bufferedBytes + served.statistics.bufferedBytes === 0);
    });
  });
});
