import { once } from "node:events";
import { createServer } from "node:net";
import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import {
  RMIConfigurationError,
  RMIConnectionRefusedError,
  RMIIOFailureError,
  RMIResourceUnavailableError,
  RMIShutdownRequestDeniedError,
  RMITimeoutError,
  connect,
  currentCall,
  oneWay,
  pingServer,
  shutdownServer,
} from "farcall";
import { RMIServer, type RMIServerOptions } from "farcall/server";
import { afterTest } from "../support/clean-up.js";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { RawPeer } from "../support/raw-peer.js";
import { Relay } from "../support/relay.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

const HOOKS = ["validateSocket", "authenticate", "connectionOptions", "root", "setupConnection"];
/** Longer than a test may take, so a close that had to wait for it fails the test. */
const patient = { closeTimeout: 600_000 };
const reconnect = { minDelay: 5, maxDelay: 20 };

describe("a server's hooks", () => {
  it("run in order, each awaited, before `connect` resolves", async () => {
    const log: unknown[][] = [];
    const hook = (name: string, see: (...args: any[]) => unknown[], result?: unknown) => ({
      async [name](...args: unknown[]) {
        log.push([name, ...see(...args)]);
        await setImmediate();
        log.push(["done"]);
        return result;
      },
    });
    const server = await startServer({
      ...hook("validateSocket", (request) => [request.headers["x-test"]]),
      ...hook("authenticate", (credentials, request, earlier) => [credentials, request.url, earlier], "ada"),
      ...hook("connectionOptions", (request, version) => [request.url, version], { name: "chosen" }),
      ...hook("root", ({ identity }) => [identity], { who: () => currentCall()!.connection.identity }),
      ...hook("setupConnection", ({ peer }, request) => [peer.name, request.url]),
    });
    const options = { auth: async () => ({ key: 1n }), headers: { "x-test": "yes" }, name: "till" };
    const client = await startClient(`${server.url}/a?b`, options);
    const expected = [
      ["validateSocket", "yes"],
      ["authenticate", { key: 1n }, "/a?b", undefined],
      ["connectionOptions", "/a?b", 1],
      ["root", "ada"],
      ["setupConnection", "till", "/a?b"],
    ];
    expect(log).to.deep.equal(expected.flatMap((entry) => [entry, ["done"]]));
    expect([await client.root.who(), client.peer.name, client.identity]).to.deep.equal(["ada", "chosen", undefined]);
  });

  for (const failing of HOOKS) {
    it(`refuse that client alone when ${failing} throws or rejects, and go no further`, async () => {
      const ran: string[] = [];
      const errors: unknown[] = [];
      const refusal = new Error("not you");
      const outcomes = [() => expect.fail(refusal.message), () => Promise.reject(refusal)];
      const hooks = HOOKS.map((name) => [
        name,
        () => (ran.push(name), (name === failing && outcomes.shift()?.()) || {}),
      ]);
      const server = await startServer({ ...Object.fromEntries(hooks), onError: (error) => errors.push(error) });
      // Only a refusal of the client itself ends its waiting.
      const waitForServer = failing === "validateSocket" || failing === "authenticate";
      for (let round = 0; round < 2; round++) {
        const error = await rejection(connect(server.url, { waitForServer }));
        expect(error).to.be.instanceOf(RMIConnectionRefusedError);
        expect(error.message).to.include("not you");
        expect(ran.splice(0)).to.deep.equal(HOOKS.slice(0, HOOKS.indexOf(failing) + 1));
      }
      expect([errors.length, errors[1], server.connections.length]).to.have.ordered.members([2, refusal, 0]);
      await startClient(server.url);
      expect(server.connections).to.have.length(1);
    });

    it(`refuse a client after connectionTimeout when ${failing} hangs, and admit nobody when it wakes`, async () => {
      const gate = deferred();
      const errors: unknown[] = [];
      const server = await startServer({
        [failing]: () => gate.promise,
        connectionTimeout: 500,
        onError: (error) => errors.push(error),
      });
      expect((await rejection(connect(server.url))).message).to.include("connectionTimeout");
      gate.resolve({});
      await setImmediate();
      expect(server.connections).to.deep.equal([]);
      expect(errors[0]).to.be.instanceOf(RMITimeoutError);
    });
  }

  it("are not reached by a socket that says nothing, which is closed after connectionTimeout", async () => {
    let asked = 0;
    const server = await startServer({ connectionTimeout: 500, authenticate: () => asked++ });
    const peer = await RawPeer.open(server.url);
    await peer.closed;
    expect([(await peer.goodbye()).message.includes("connectionTimeout"), asked]).to.deep.equal([true, 0]);
  });

  it("let setupConnection call the client and set variables", async () => {
    const server = await startServer({
      async setupConnection(connection: any) {
        connection.putContextVariable("greeting", `hello ${await connection.root.name()}`);
      },
    });
    const client = await startClient(server.url, { root: { name: () => "Ada" } });
    expect(await client.getRemoteContextVariable("greeting")).to.equal("hello Ada");
  });

  it("let connectionOptions give one client more than another", async () => {
    const server = await startServer({
      root: { role: () => "guest" },
      connectionOptions: ({ url }) => (url === "/admin" ? { root: { role: () => "admin" } } : undefined),
    });
    const clients = [await startClient(`${server.url}/admin`), await startClient(server.url)];
    expect(await Promise.all(clients.map(({ root }) => root.role()))).to.deep.equal(["admin", "guest"]);
  });

  it("ask `auth` and `authenticate` again for a resume, and only a refusal without `retry` ends the dialling", async () => {
    const seen: unknown[][] = [];
    let attempt = 0;
    let setUps = 0;
    const server = await startServer({
      root: { who: () => currentCall()!.connection.identity },
      authenticate(credentials, _request, earlier) {
        seen.push([credentials, earlier]);
        if (credentials === 2 || credentials === 4) throw Object.assign(new Error("no"), { retry: credentials === 2 });
        return `user ${String(credentials)}`;
      },
      setupConnection: () => setUps++,
    });
    const relay = await Relay.to(server.port);
    const client = await startClient(relay.url, { auth: () => ++attempt, reconnect });
    relay.cut();
    expect(await client.root.who()).to.equal("user 3");
    relay.cut();
    expect(await nextEvent(client, "close")).to.be.instanceOf(RMIConnectionRefusedError);
    expect([...seen.map(String), setUps]).to.deep.equal(["1,", "2,user 1", "3,user 1", "4,user 3", 1]);
  });

  it("may themselves throw in onError and onClose, which runs once, after the connections have closed", async () => {
    const states: string[] = [];
    const errors: any[] = [];
    const { server, served } = await overSocket(
      {},
      {
        onClose: () => (states.push(served.state), Promise.reject("from onClose")),
        onError: (error) => (errors.push(error), expect.fail()),
      },
    );
    await Promise.all([server.closeWait(), server.closeWait()]);
    await until(() => errors.length > 0);
    expect([states, errors]).to.deep.equal([["closed"], ["from onClose"]]);
  });
});

describe("a server", () => {
  it("starts once, on a free port of loopback, and frees it", async () => {
    const server = new RMIServer();
    expect(() => server.port).to.throw(RMIConfigurationError, "start()");
    {
      await using started = await server.start();
      expect(started.url).to.equal(`ws://127.0.0.1:${server.port}`);
      expect(await rejection(server.start())).to.be.instanceOf(RMIConfigurationError);
      expect((await rejection(new RMIServer({ port: server.port }).start())).message).to.include("in use");
    }
    expect(await rejection(server.start())).to.be.instanceOf(RMIConfigurationError);
    await startServer({ port: server.port });
  });
});

describe("pingServer and shutdownServer", () => {
  it("ping without making a session or authenticating, unless validatePingRequest refuses", async () => {
    const open = await startServer({ authenticate: () => expect.fail() });
    expect([await pingServer(open.url), open.connections]).to.deep.equal([true, []]);
    const guarded = await startServer({
      validatePingRequest: async (auth) => auth === "key" || (auth && expect.fail()),
    });
    const answers = ["key", "wrong", false].map((auth) => pingServer(guarded.url, { auth }));
    expect(await Promise.all(answers)).to.deep.equal([true, false, false]);
    expect(await pingServer((await startServer({ validateSocket: () => expect.fail() })).url)).to.equal(false);
  });

  it("give false for whatever goes wrong, within the time-out", async () => {
    const silent = createServer((socket) => socket.on("error", () => {}).resume()).listen(0, "127.0.0.1");
    await once(silent, "listening");
    afterTest(() => once(silent.close(), "close"));
    const { url, port } = await startServer();
    const refusing = Object.assign(await Relay.to(port), { refusing: true });
    const never = () => deferred().promise;
    const answers = await Promise.all([
      pingServer(`ws://127.0.0.1:${(silent.address() as any).port}`, { timeout: 50 }),
      pingServer(refusing.url),
      pingServer("not an address"),
      pingServer(never, { timeout: 1 }),
      pingServer(url, { auth: never, timeout: 1 }),
      pingServer(url, { auth: () => expect.fail() }),
      pingServer(url, { auth: Symbol() }),
      pingServer(url, { signal: AbortSignal.abort() }),
      pingServer(url, null as never),
    ]);
    expect(answers).to.deep.equal(Array(9).fill(false));
    expect(await rejection(shutdownServer(refusing.url))).to.be.instanceOf(RMIIOFailureError);
  });

  it("deny a shutdown by default, and when the hook refuses", async () => {
    const hooks: RMIServerOptions["validateShutdownRequest"][] = [
      undefined,
      () => false,
      async () => "",
      () => expect.fail("no"),
    ];
    for (const validateShutdownRequest of hooks) {
      const server = await startServer({ validateShutdownRequest });
      expect(await rejection(shutdownServer(server.url))).to.be.instanceOf(RMIShutdownRequestDeniedError);
      expect(await pingServer(server.url)).to.equal(true);
    }
  });

  it("start a draining close when the hook agrees", async () => {
    const [gate, closed] = [deferred(), deferred()];
    const { server, api } = await overSocket(
      { wait: () => gate.promise },
      { ...patient, validateShutdownRequest: (auth) => auth === "key", onClose: closed.resolve },
      patient,
    );
    const call = api.wait();
    await shutdownServer(server.url, { auth: "key" });
    gate.resolve("finished");
    expect(await call).to.equal("finished");
    await closed.promise;
  });
});

describe("closing", () => {
  for (const closer of ["server", "served", "client"] as const) {
    describe(`by the ${closer === "served" ? "server's end of the connection" : closer}`, () => {
      it("lets calls in flight finish, with their callbacks, and refuses new ones", async () => {
        const [started, gate] = [deferred(), deferred()];
        const root = { run: (callback) => (started.resolve(), gate.promise.then(callback)), ping() {} };
        const ends = await overSocket(root, patient, patient);
        const call = ends.api.run(() => "called back");
        await started.promise;
        let closed = false;
        const closing = ends[closer].closeWait().then(() => (closed = true));
        await until(() => ends.client.state !== "open");
        expect(await rejection(ends.api.ping())).to.include({ outcome: "not-run" });
        expect(closed).to.equal(false);
        gate.resolve();
        expect(await call).to.equal("called back");
        await closing;
        await until(() => ends.served.state === "closed");
        await until(() => ends.client.state === (closer === "server" ? "reconnecting" : "closed"));
      });

      it("inside a call still gives that call its reply", async () => {
        const ways = {
          atOnce: (end) => end.close(),
          waiting: (end) => end.closeWait(),
          later: (end) => setImmediate().then(() => end.close()),
        };
        for (const close of Object.values(ways)) {
          const root = { stop: async () => (await close(ends[closer]), "bye") };
          const ends: any = await overSocket(root, patient, { ...patient, root });
          expect(await (closer === "client" ? ends.served : ends.client).root.stop()).to.equal("bye");
          await ends[closer].closeWait();
        }
      });

      it("at once after one-way calls runs them all", async () => {
        let sum = 0;
        const root = { add: async (n: number) => void (await setImmediate(), (sum += n)) };
        const ends = await overSocket(root, patient, { ...patient, root });
        const view = oneWay<any>((closer === "client" ? ends.client : ends.served).root);
        for (let n = 1; n <= 2000; n++) view.add(n);
        await ends[closer].closeWait();
        expect(sum).to.equal(2_001_000);
      });

      it("is not put off by steady calls", async () => {
        const ends = await overSocket({ work: () => setImmediate() }, patient, patient);
        let answered = 0;
        const loops = Array.from({ length: 8 }, async () => {
          for (;;) answered += await ends.api.work().then(() => 1);
        }).map(rejection);
        await until(() => answered > 100);
        await ends[closer].closeWait();
        for (const error of await Promise.all(loops)) expect(error).to.include({ outcome: "not-run" });
      });

      it("ends at closeTimeout, even if a call keeps calling back, and aborts that call", async () => {
        const aborted = deferred();
        let ticks = 0;
        const root = {
          async forever(tick) {
            currentCall()!.signal.onabort = aborted.resolve;
            for (;;) await tick();
          },
        };
        const ends = await overSocket(root, { closeTimeout: 100 }, { closeTimeout: 100 });
        const call = rejection(ends.api.forever(() => ticks++));
        await until(() => ticks > 10);
        await ends[closer].closeWait();
        expect(await call).to.include({ outcome: "unknown" });
        await aborted.promise;
      });
    });
  }

  it("is not put off by a peer that ignores it and keeps calling", async () => {
    const server = await startServer({ root: { work() {} }, closeTimeout: 100 });
    const peer = await RawPeer.connect(server.url);
    let closed = false;
    void server.closeWait().then(() => (closed = true));
    await until(
      () => closed,
      () => peer.send(peer.callMessage("", "work")),
    );
    expect((await peer.goodbye()).retry).to.equal(true);
  });

  it("awaited in a call after its first await holds that call until closeTimeout, and no longer", async () => {
    const finished = deferred();
    const root = { stop: () => setImmediate().then(() => server.closeWait().then(finished.resolve)) };
    const { server, api } = await overSocket(root, { closeTimeout: 50 }, patient);
    expect(await rejection(api.stop())).to.include({ outcome: "unknown" });
    await finished.promise;
  });

  it("tells late listeners at once, and each remover removes its own listener", async () => {
    const { client, api } = await overSocket({ ping() {} });
    const heard: unknown[] = [];
    const listener = (state: unknown) => heard.push(state);
    const remove = client.on("state", listener);
    client.on("state", listener);
    remove();
    await client[Symbol.asyncDispose]();
    client.on("close", listener);
    expect(heard).to.deep.equal(["closing", "closed", undefined]);
    expect(await rejection(api.ping())).to.be.instanceOf(RMIResourceUnavailableError);

    const server = await startServer();
    const relay = await Relay.to(server.port);
    const cut = await startClient(relay.url, { reconnect: false });
    relay.cut();
    const error = await nextEvent(cut, "close");
    cut.on("error", listener);
    expect(heard.at(-1)).to.be.instanceOf(RMIIOFailureError).and.equal(error);
  });

  it("leaves no timer behind", async () => {
    const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === "Timeout").length;
    await setImmediate();
    const before = timers();
    const { server, client, api } = await overSocket({ ping() {} }, patient, { ...patient, timeout: 600_000 });
    await Promise.all([api.ping(), pingServer(server.url, { timeout: 600_000 })]);
    await server.closeWait();
    await client.closeWait();
    await until(() => timers() <= before);
  });
});
