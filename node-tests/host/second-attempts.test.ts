import { once } from "node:events";
import { createServer, type AddressInfo } from "node:net";
import { encode } from "cborg";
import { expect } from "chai";
import { RMIConnectionRefusedError, connect, currentCall, pipeline, remote } from "farcall";
import { RMIServer } from "farcall/server";
import { LOGIN } from "../../src/link/protocol.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { RawPeer } from "../support/raw-peer.js";
import { Relay } from "../support/relay.js";
import { loadRelease } from "../support/release.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

const previous = await loadRelease("77ddf08");
const servers = { this: RMIServer, "a released": previous.server.RMIServer };
const reconnect = { minDelay: 1, maxDelay: 10 };
const expired = () => Object.assign(new Error("the token has expired"), { code: "expired" });

/** A public server whose `authenticate` takes the tokens in `valid`, and throws the `faults` first. */
async function serve(options: object = {}) {
  const state = { valid: new Set(["first"]), faults: [] as unknown[], seen: [] as unknown[], calls: [] as unknown[] };
  const serverOptions = {
    profile: "public" as const,
    root: { whoAmI: () => (state.calls.push(currentCall()!.connection.identity), state.calls.at(-1)) },
    authenticate(token, { headers }, earlier) {
      state.seen.push([(token ??= headers.cookie), earlier]);
      if (state.faults.length > 0) throw state.faults.shift();
      if (!state.valid.has(token)) throw expired();
      return token;
    },
    ...options,
  };
  const server = await startServer(serverOptions);
  return { ...state, server, serverOptions, relay: await Relay.to(server.port) };
}

/** An `auth` that returns a cached token, and renews it only when it was refused. */
function cachedToken(renew: () => unknown = () => "second") {
  const asked: boolean[] = [];
  let token: unknown = "first";
  const auth = ({ refused }) => (asked.push(refused), refused ? (token = renew()) : token);
  return { auth, asked };
}

function expire(valid: Set<string>) {
  valid.clear();
  valid.add("second");
}

describe("a client that was admitted before, and whose login is refused,", () => {
  const occasions = {
    "that the server asked for": ({ server }) => server.connections[0].reauthenticate(),
    "that it started": (_, client) => client.reauthenticate(),
    "in a resume": ({ relay }, client) => (relay.cut(), nextEvent(client, "state", (state) => state === "open")),
  };
  for (const [occasion, logIn] of Object.entries(occasions)) {
    it(`keeps its session by a second attempt, after a login ${occasion}`, async () => {
      const world = await serve();
      const { auth, asked } = cachedToken();
      const client = await startClient(world.relay.url, { auth, reconnect });
      const [served] = world.server.connections;
      const errors: unknown[] = [];
      client.on("error", (error) => errors.push(error));
      expire(world.valid);
      await logIn(world, client);
      expect(await client.root.whoAmI()).to.equal("second");
      expect(asked).to.deep.equal([false, false, true]);
      expect(world.seen.slice(1)).to.deep.equal([
        ["first", "first"],
        ["second", "first"],
      ]);
      expect([world.server.connections, errors]).to.deep.equal([[served], []]);
    });

    it(`is closed if the second attempt is refused too, after a login ${occasion}`, async () => {
      const world = await serve();
      const { auth, asked } = cachedToken(() => "wrong");
      const client = await startClient(world.relay.url, { auth, reconnect });
      const closed = nextEvent(client, "close");
      expire(world.valid);
      logIn(world, client).catch(() => {});
      expect(await closed)
        .to.be.instanceOf(RMIConnectionRefusedError)
        .and.include({ reason: "expired" });
      expect(asked).to.deep.equal([false, false, true]);
      await until(() => world.server.statistics.heldBytes === 0, undefined, 10_000);
    });

    it(`gets no second attempt if the error has retry: false, after a login ${occasion}`, async () => {
      const world = await serve();
      const { auth, asked } = cachedToken();
      const client = await startClient(world.relay.url, { auth, reconnect });
      world.faults.push(Object.assign(expired(), { retry: false }));
      logIn(world, client).catch(() => {});
      expect(await nextEvent(client, "close")).to.include({ reason: "expired" });
      expect([asked, world.server.connections]).to.deep.equal([[false, false], []]);
    });

    for (const [age, Server] of Object.entries(servers)) {
      it(`starts no new session on another server of ${age} version, after a login ${occasion}`, async () => {
        const world = await serve();
        const other = await new Server({
          ...world.serverOptions,
          root: { whoAmI: () => world.calls.push(0) },
        }).start();
        afterTest(() => other.closeWait());
        const renewed = deferred();
        const { auth, asked } = cachedToken(() => renewed.promise);
        const client = await startClient(world.relay.url, { auth, reconnect: { ...reconnect, holdCalls: 30_000 } });
        const closed = nextEvent(client, "close");
        expire(world.valid);
        logIn(world, client).catch(() => {});
        await until(() => asked.includes(true));
        const call = rejection(client.root.whoAmI());
        world.relay.targetPort = other.port;
        renewed.resolve("second");
        expect(await closed).to.include({ reason: "expired" });
        expect([(await call).outcome, world.calls]).to.deep.equal(["not-run", []]);
      });
    }
  }

  it("gets in with a cookie that was renewed since its socket opened, each time", async () => {
    const { server, valid } = await serve({ limits: { maxRefusalsPerAddress: 1 } });
    let cookie = "first";
    const client = await startClient(server.url, { headers: () => ({ cookie }), reconnect });
    const [served] = server.connections;
    for (cookie of ["second", "third", "fourth", "fifth"]) {
      valid.clear();
      valid.add(cookie);
      await served.reauthenticate();
      expect(await client.root.whoAmI()).to.equal(cookie);
    }
  });

  it("is served nothing until the second attempt has passed", async () => {
    const { server, valid, calls } = await serve();
    const renewed = deferred();
    const { auth, asked } = cachedToken(() => renewed.promise);
    const pushed: unknown[] = [];
    const client = await startClient(server.url, { auth, root: { push: (news) => void pushed.push(news) } });
    const [served]: any[] = server.connections;
    expire(valid);
    const verdict = served.reauthenticate();
    const call = client.root.whoAmI();
    await until(() => asked.includes(true));
    const push = served.root.push("news");
    await startClient(server.url, { auth: "second" });
    expect([calls, pushed]).to.deep.equal([[], []]);
    renewed.resolve("second");
    await Promise.all([verdict, push]);
    expect([await call, pushed]).to.deep.equal(["second", ["news"]]);
  });

  it("has no waiting call started while a refused resume awaits its second attempt", async () => {
    const [started, gate, renewed] = [deferred(), deferred(), deferred()];
    let wipes = 0;
    const open = () => (started.resolve(), gate.promise.then(() => remote({ wipe: () => ++wipes })));
    const { server, relay, valid } = await serve({ root: { open } });
    const { auth, asked } = cachedToken(() => renewed.promise);
    const client = await startClient(relay.url, { auth, reconnect });
    const wiped = Promise.resolve(pipeline(client.root).open().wipe());
    await started.promise;
    expire(valid);
    relay.cut();
    await until(() => asked.includes(true));
    gate.resolve();
    await startClient(server.url, { auth: "second" });
    expect(wipes).to.equal(0);
    renewed.resolve("second");
    expect(await wiped).to.equal(1);
  });

  it("is closed with the reason, on both ends, if no second attempt is made within the resume window", async () => {
    const { server, valid } = await serve();
    const { auth } = cachedToken(() => new Promise(() => {}));
    const client = await startClient(server.url, { auth, reconnect: { resumeWindow: 50 } });
    expire(valid);
    const endings = await Promise.all([nextEvent(client, "close"), rejection(server.connections[0].reauthenticate())]);
    for (const error of endings) expect(error).to.include({ reason: "expired" });
  });

  for (const [age, Server] of Object.entries(servers)) {
    it(`gets a new session by a second attempt on a server of ${age} version that has replaced its own`, async () => {
      const { relay, valid, serverOptions } = await serve();
      const next = await new Server({ ...serverOptions, root: { name: () => "next" } }).start();
      afterTest(() => next.closeWait());
      const { auth, asked } = cachedToken();
      const client = await startClient(relay.url, { auth, reconnect });
      expire(valid);
      relay.targetPort = next.port;
      relay.cut();
      await nextEvent(client, "session");
      expect([await client.root.name(), asked]).to.deep.equal(["next", [false, false, true]]);
    });
  }

  it("is closed at once within a session if either end is released, or it cannot resume", async () => {
    const world = await serve();
    const old = await new previous.server.RMIServer({ ...world.serverOptions, root: {} }).start();
    afterTest(() => old.closeWait());
    const clients = [
      await previous.farcall.connect(world.server.url, { auth: "first" }),
      await startClient(old.url, cachedToken()),
      await startClient(world.server.url, { ...cachedToken(), reconnect: false }),
    ];
    expire(world.valid);
    for (const client of clients) {
      expect(await rejection(client.reauthenticate())).to.include({ reason: "expired" });
      expect(client.state).to.equal("closed");
    }
  });
});

describe("auth", () => {
  it("is not asked again if the first login of all is refused", async () => {
    const { server, valid } = await serve();
    const { auth, asked } = cachedToken();
    expire(valid);
    await rejection(connect(server.url, { auth, waitForServer: true }));
    expect(asked).to.deep.equal([false]);
  });

  it("keeps the default of its parameter in an ordinary attempt", async () => {
    await startClient((await serve()).server.url, { auth: (token = "first") => token });
  });
});

describe("a network error from a hook", () => {
  const refused = () => Object.assign(new Error("connect ECONNREFUSED 10.1.2.3:5432"), { code: "ECONNREFUSED" });
  async function unusedAddress() {
    const server = createServer().listen(0, "127.0.0.1");
    await once(server, "listening");
    const { port } = server.address() as AddressInfo;
    await once(server.close(), "close");
    return `127.0.0.1:${port}`;
  }
  const faults = {
    "a socket": refused,
    "several addresses": () => Object.assign(new AggregateError([refused()]), { code: "ECONNREFUSED" }),
    "a driver that wraps it": () => new Error("query failed: ECONNREFUSED", { cause: refused() }),
    fetch: async () => rejection(fetch(`http://${await unusedAddress()}`)),
    farcall: async () => rejection(connect(`ws://${await unusedAddress()}`)),
  };

  for (const [source, make] of Object.entries(faults)) {
    for (const profile of ["public", "trusted"]) {
      it(`is tried again, and is not told to the client: from ${source}, ${profile}`, async () => {
        const world = await serve({ profile, limits: { maxRefusalsPerAddress: 1 } });
        const fault = await make();
        world.faults.push(fault, fault, fault);
        const error = await rejection(connect(world.server.url, { auth: "first" }));
        expect(`${error.message} ${error.reason}`).not.to.match(/ECONN|RMI_|\d\.\d/);
        await startClient(world.server.url, { auth: "first", waitForServer: true, reconnect });
      });
    }
  }

  for (const [age, open] of [
    ["this", connect],
    ["a released", previous.farcall.connect],
  ] as const) {
    it(`costs a client of ${age} version no session and no call`, async () => {
      const world = await serve();
      const client: any = await open(world.server.url, { auth: "first", reconnect });
      afterTest(() => client.abort());
      const [served] = world.server.connections;
      world.faults.push(refused(), refused(), refused());
      const [, identity] = await Promise.all([served.reauthenticate(), client.root.whoAmI()]);
      expect([identity, world.faults, world.server.connections]).to.deep.equal(["first", [], [served]]);
    });
  }

  it("is a refusal if the hook says so, by retry or by a code of its own", async () => {
    const { server, faults } = await serve();
    faults.push(Object.assign(refused(), { retry: false }), Object.assign(expired(), { cause: refused() }));
    for (const reason of [undefined, "expired"]) {
      expect((await rejection(connect(server.url, { auth: "first", waitForServer: true }))).reason).to.equal(reason);
    }
  });
});

describe("logins that fail together behind one address", () => {
  it("block nobody if their tokens have merely expired", async () => {
    const { server, valid } = await serve({ limits: { maxRefusalsPerAddress: 3 } });
    for (let count = 0; count < 20; count++) await startClient(server.url, { auth: "first" });
    expire(valid);
    await Promise.all(server.connections.map((served) => rejection(served.reauthenticate())));
    await startClient(server.url, { auth: "second" });
  });

  /** Returns a function that moves the clock on. */
  function takeClock() {
    const now = performance.now.bind(performance);
    let ahead = 0;
    performance.now = () => now() + ahead;
    afterTest(() => Reflect.deleteProperty(performance, "now"));
    return (milliseconds: number) => void (ahead += milliseconds);
  }

  it("block the address for a minute at most if they come in handshakes, however many they are", async () => {
    const gate = deferred();
    let arrived = 0;
    const authenticate = (token) =>
      token === "first" || (arrived++, gate.promise.then(() => Promise.reject(expired())));
    const { server } = await serve({ authenticate, limits: { maxRefusalsPerAddress: 3 } });
    const refused = Array.from({ length: 20 }, () => rejection(connect(server.url, { auth: "stale" })));
    await until(() => arrived === 20);
    gate.resolve();
    await Promise.all(refused);
    expect((await rejection(startClient(server.url, { auth: "first" }))).message).to.include("maxRefusalsPerAddress");
    takeClock()(60_000);
    await startClient(server.url, { auth: "first" });
  });

  it("are paid for in full if they are guesses within sessions, so that sessions do not multiply the rate", async () => {
    const { server } = await serve({ limits: { maxRefusalsPerAddress: 3 } });
    const peers: RawPeer[] = [];
    while (peers.length < 21) peers.push(await RawPeer.connect(server.url, { credentials: "first", logins: true }));
    for (const peer of peers) peer.socket.send(encode([0, 0, [LOGIN, "wrong"]]));
    await Promise.all(peers.map((peer) => peer.closed));
    const pass = takeClock();
    pass(5 * 60_000);
    expect((await rejection(startClient(server.url, { auth: "first" }))).message).to.include("maxRefusalsPerAddress");
    pass(2 * 60_000);
    await startClient(server.url, { auth: "first" });
  });

  it("give a session no free guesses by its second attempts", async () => {
    const { server, seen } = await serve({ limits: { maxRefusalsPerAddress: 3 } });
    let guesses = 0;
    const auth = ({ refused }) => (refused || seen.length === 0 ? "first" : `guess ${++guesses}`);
    const client = await startClient(server.url, { auth, reconnect });
    const blocked = nextEvent(client, "error");
    void (async () => {
      while (guesses < 20) await client.reauthenticate();
    })().catch(() => {});
    expect((await blocked).message).to.include("maxRefusalsPerAddress");
    expect(guesses).to.equal(3);
  });
});
