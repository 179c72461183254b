import { expect } from "chai";
import { RMICallForbiddenError, currentCall, keep, oneWay, pipeline, remote, withOptions } from "farcall";
import { deployment } from "../support/deploys.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

async function logging(options: object = { reconnect: { holdCalls: 30_000 } }, serverOptions = {}) {
  const log: unknown[] = [];
  const keys: unknown[] = [];
  const slow = deferred();
  const world = await deployment((generation) => ({
    root: {
      add: (item) => (log.push(item), generation),
      object: () => remote({ generation: () => generation }),
      slow: () => (log.push("slow"), slow.promise),
      hangAtFirst(...items) {
        keys.push(currentCall()!.key);
        log.push(...items, currentCall()!.metadata);
        return generation === 1 ? new Promise(() => {}) : generation;
      },
      callBack: async (callback) => (await slow.promise, callback()),
    },
    setupConnection: (connection) => connection.putContextVariable("clock", { generation: () => generation }),
    ...serverOptions,
  }));
  const client = await world.connect(options);
  const errors: any[] = [];
  client.on("error", (error) => errors.push(error));
  const outage = (how: "down" | "crash" = "down") => (world[how](), nextEvent(client, "state"));
  return { world, client, api: client.root, log, keys, slow, errors, outage };
}

describe("reconnect.holdCalls", () => {
  for (const how of ["down", "crash"] as const) {
    it(`sends the calls that had not left in the next session, in order and as they were (${how})`, async () => {
      const { world, client, api, log, errors, outage } = await logging();
      const clock: any = await client.getRemoteContextVariable("clock");
      const ordinary = await api.object();
      await outage(how);
      const bytes = new Uint8Array(200_000).fill(1);
      const calls = [api.add(1), oneWay(api).add(2), api.add(bytes), clock.generation()];
      calls.push(pipeline(client.root as any).add(4));
      const lost = rejection(ordinary.generation());
      bytes.fill(0);
      await world.up();
      expect(await Promise.all(calls)).to.deep.equal([2, undefined, 2, 2, 2]);
      expect(log).to.deep.equal([1, 2, new Uint8Array(200_000).fill(1), 4]);
      expect((await lost).outcome).to.equal("not-run");
      expect(errors.filter(({ message }) => message.includes("One-way"))).to.deep.equal([]);
    });
  }

  it("never sends a call again that was in flight", async () => {
    const { world, api, log, outage } = await logging();
    const call = api.hangAtFirst();
    await until(() => log.length === 1);
    await outage("crash");
    await world.up();
    expect((await rejection(call)).outcome).to.equal("unknown");
    await api.add("later");
    expect(log).to.deep.equal([{}, "later"]);
  });

  it("holds a call no longer than holdCalls, its time-out, its signal or the limits", async () => {
    const limits = { maxPendingCalls: 3, maxBufferedBytes: 10_000 };
    const { world, client, api, log, outage } = await logging({ reconnect: { holdCalls: 400 }, limits });
    await outage();
    const controller = new AbortController();
    const views = [api, withOptions(api, { timeout: 20 }), withOptions(api, { signal: controller.signal }), api];
    const calls = views.map((view) => rejection(view.add(1)));
    expect(client.statistics.pendingCalls).to.equal(3);
    controller.abort(Object.assign(new Error(), { code: "mine", outcome: "not-run" }));
    await calls[1];
    calls.push(rejection(api.add("x".repeat(10_000))), rejection(api.add(1)), rejection(api.add(Symbol())));
    const failures = await Promise.all(calls);
    expect(failures.map(({ code }) => code.replace("RMI_", "")).join(" ")).to.equal(
      "IO_FAILURE TIMEOUT mine LIMIT IO_FAILURE LIMIT TRANSFER",
    );
    expect(new Set(failures.map(({ outcome }) => outcome))).to.deep.equal(new Set(["not-run"]));
    await world.up();
    await nextEvent(client, "session");
    await api.add("later");
    expect(log).to.deep.equal(["later"]);
  });

  it("leaves no rejection unhandled when a promise among the arguments fails while the call waits", async () => {
    const root = { take: (promise: Promise<unknown>) => promise.catch(({ message }) => message) };
    const { world, api, outage } = await logging(undefined, { root });
    await outage();
    const unhandled: unknown[] = [];
    const note = (error: unknown) => void unhandled.push(error);
    process.on("unhandledRejection", note);
    const call = api.take(Promise.reject(new Error("mine")));
    await world.up();
    const result = await call;
    process.off("unhandledRejection", note);
    expect([result, unhandled]).to.deep.equal(["mine", []]);
  });

  it("lets calls expire without going through all the others for each", async () => {
    const { client, api, outage } = await logging({ reconnect: { holdCalls: 20 } });
    await outage();
    const holder = client.endpoint.retryQueue!;
    const flush = holder.flush.bind(holder);
    let flushes = 0;
    holder.flush = () => (flushes++, flush());
    await Promise.all(Array.from({ length: 2000 }, () => rejection(api.add(1))));
    expect(flushes).to.be.below(500);
  });

  it("sends a call once the one that it waits behind is aborted", async () => {
    const { world, client, api, log, slow, outage } = await logging();
    let runs = 0;
    const kept = await keep(client, async () => (runs++ > 0 && (await slow.promise), api.object()));
    await outage();
    const controller = new AbortController();
    void rejection(withOptions(api, { signal: controller.signal }).add(kept));
    const behind = api.add("behind");
    await Promise.all([nextEvent(client, "session"), world.up()]);
    controller.abort();
    expect([await behind, log]).to.deep.equal([2, ["behind"]]);
  });

  it("runs no held call under another login, if the connection is bound to its user", async () => {
    let cookie = "ada";
    const authenticate = ({ cookie, expected }: any) => {
      if (cookie !== expected) throw Object.assign(new Error("another user"), { code: "other-user" });
      return cookie;
    };
    const auth = () => ({ cookie, expected: "ada" });
    const { world, client, api, log, outage } = await logging(
      { auth, reconnect: { holdCalls: 30_000 } },
      { authenticate },
    );
    cookie = "bob";
    await outage();
    const held = rejection(api.add("Ada's"));
    const closed = nextEvent(client, "close");
    await world.up();
    expect([(await held).outcome, (await closed).reason, log]).to.deep.equal(["not-run", "other-user", []]);
  });
});

describe("a draining server", () => {
  it("finishes its calls while its successor serves the new ones", async () => {
    const { world, client, api, log, slow, errors } = await logging();
    const states: string[] = [];
    client.on("state", (state) => states.push(state));
    const old = world.server;
    const inFlight = api.slow();
    await until(() => log.length === 1);
    await world.roll(client);
    expect(await api.add(1)).to.equal(2);
    slow.resolve("late");
    expect(await inFlight).to.equal("late");
    await old.closeWait();
    expect([await api.add(2), states, errors]).to.deep.equal([2, ["reconnecting", "open"], []]);
  });

  it("is still waited for by close, and cut off by abort", async () => {
    for (const how of ["close", "abort"] as const) {
      const { world, client, api, log, slow } = await logging({
        closeTimeout: 20_000,
        reconnect: { holdCalls: 30_000 },
      });
      const inFlight = api.slow();
      await until(() => log.length === 1);
      await world.roll(client);
      const closed = nextEvent(client, "close");
      client[how]();
      await until(() => world.server.connections.length === 0);
      expect(client.state).to.equal(how === "close" ? "closing" : "closed");
      slow.resolve("late");
      expect(await inFlight.catch(({ outcome }) => outcome)).to.equal(how === "close" ? "late" : "unknown");
      await closed;
    }
  });

  it("does not end a client's closing while its successor still has calls", async () => {
    const gates = [deferred(), deferred()];
    const root = { wait: (index: number) => gates[index].promise };
    const { world, client, api } = await logging({ closeTimeout: 20_000, reconnect: { holdCalls: 30_000 } }, { root });
    const old = world.server;
    const calls = [api.wait(0)];
    await until(() => old.statistics.calls === 1);
    await world.roll(client);
    calls.push(api.wait(1));
    const closed = client.closeWait();
    gates[0].resolve("old");
    await until(() => client.endpoint.sessions.length === 1);
    expect(client.state).to.equal("closing");
    gates[1].resolve("new");
    expect(await Promise.all(calls)).to.deep.equal(["old", "new"]);
    await closed;
  });

  it("serves the calls of its own callbacks while it has no successor", async () => {
    const { api, slow, outage } = await logging();
    const call = api.callBack(async () => (await slow.promise, api.add(1)));
    await api.add(0);
    await outage();
    slow.resolve();
    expect(await call).to.equal(1);
  });

  it("still gets the logins that it asks for", async () => {
    const { world, client, api, log, slow } = await logging(undefined, { authenticate: () => "ada" });
    const [served] = world.server.connections;
    const inFlight = api.slow();
    await until(() => log.length === 1);
    await world.roll(client);
    await served.reauthenticate();
    slow.resolve("late");
    expect(await inFlight).to.equal("late");
  });

  for (const holdCalls of [0, 30_000]) {
    it(`decides by its own closeTimeout how long calls may take (holdCalls: ${holdCalls})`, async () => {
      const { api, log, slow, outage } = await logging({ closeTimeout: 0, reconnect: { holdCalls } });
      const inFlight = api.slow();
      await until(() => log.length === 1);
      await outage();
      // Later than a deadline of the client's would be.
      setTimeout(() => slow.resolve("late"), 20);
      expect(await inFlight).to.equal("late");
    });
  }

  it("does not hold up a client that closes", async () => {
    const { client, api, log, outage } = await logging({ closeTimeout: 10 });
    const inFlight = api.slow();
    await until(() => log.length === 1);
    await outage();
    await client.closeWait();
    expect((await rejection(inFlight)).outcome).to.equal("unknown");
  });
});

describe("an idempotent call", () => {
  it("is sent again with the same key, arguments and metadata, even without holdCalls", async () => {
    const { world, api, log, keys, outage } = await logging({});
    const view = withOptions(api, { idempotent: true, metadata: { trace: 1 } });
    const bytes = new Uint8Array(200_000).fill(7);
    const call = view.hangAtFirst(bytes);
    await until(() => log.length === 2);
    // Its own copy of the bytes is used again for these.
    for (let count = 0; count < 3; count++) await api.object(bytes.fill(0));
    await outage("crash");
    await world.up();
    expect(await call).to.equal(2);
    expect(log.slice(2)).to.deep.equal([new Uint8Array(200_000).fill(7), { trace: 1 }]);
    await view.hangAtFirst();
    await api.hangAtFirst();
    expect(keys.map((key) => keys.indexOf(key))).to.deep.equal([0, 0, 2, 3]);
    expect(keys[3]).to.equal(undefined);
  });

  it('stays "unknown" if its later attempt never leaves, or if it holds a stream', async () => {
    const { world, api, keys, outage } = await logging({ reconnect: { resumeWindow: 100 } });
    const view = withOptions(api, { idempotent: true });
    const calls = [view.hangAtFirst(), view.hangAtFirst(new ReadableStream())].map(rejection);
    await until(() => keys.length === 2);
    await outage("crash");
    const [expired, streamed] = await Promise.all(calls);
    expect([expired.outcome, streamed.outcome]).to.deep.equal(["unknown", "unknown"]);
    expect([expired.message, streamed.message].map((text) => text.includes("no new session"))).to.deep.equal([
      true,
      false,
    ]);
    await world.up();
  });

  it("is not sent to the successor by abort", async () => {
    const { world, client, api, keys } = await logging();
    const call = rejection(withOptions(api, { idempotent: true }).hangAtFirst());
    await until(() => keys.length === 1);
    await world.roll(client);
    client.abort();
    await until(() => world.server.connections.length === 0);
    expect([(await call).outcome, keys.length]).to.deep.equal(["unknown", 1]);
  });

  it("stays unknown if an interceptor refuses its later attempt", async () => {
    let attempts = 0;
    const incoming = (_call: unknown, next: () => unknown) => {
      if (attempts++ > 0) throw new RMICallForbiddenError("no longer allowed");
      return next();
    };
    const { world, api, keys, outage } = await logging(undefined, { interceptors: { incoming } });
    const call = rejection(withOptions(api, { idempotent: true }).hangAtFirst());
    await until(() => keys.length === 1);
    await outage("crash");
    await world.up();
    expect(await call).to.include({ code: "RMI_CALL_FORBIDDEN", outcome: "unknown" });
  });

  it("is given up if it ends every session", async () => {
    let runs = 0;
    const root = {
      poison: () => (runs++, (currentCall()!.connection as any).endpoint.session.link.end({ retry: true })),
    };
    const { api } = await logging(undefined, { root });
    expect([(await rejection(withOptions(api, { idempotent: true }).poison())).outcome, runs]).to.deep.equal([
      "unknown",
      10,
    ]);
  });
});

describe("a context variable's proxy", () => {
  it("is bound in every session, though its object also arrives another way", async () => {
    const world = await deployment((generation) => ({
      async setupConnection(connection: any) {
        const clock = remote({ generation: () => generation });
        connection.putContextVariable("clock", clock);
        await connection.root.take(clock);
      },
    }));
    const taken: unknown[] = [];
    const client = await world.connect({ root: { take: (clock) => taken.push(clock) } });
    const clock: any = await client.getRemoteContextVariable("clock");
    for (const generation of [2, 3, 4]) {
      await world.roll(client);
      expect(await clock.generation()).to.equal(generation);
    }
  });

  it("is bound in the successor when a draining server gives it late", async () => {
    const [asked, gate] = [deferred(), deferred()];
    const world = await deployment((generation) => ({
      interceptors: { incoming: (_, next) => (generation > 1 ? next() : (asked.resolve(), gate.promise.then(next))) },
      setupConnection: (connection) => connection.putContextVariable("clock", { generation: () => generation }),
    }));
    const client = await world.connect({ reconnect: { holdCalls: 30_000 } });
    const clock: Promise<any> = client.getRemoteContextVariable("clock");
    await asked.promise;
    await world.roll(client);
    gate.resolve();
    expect(await (await clock).generation()).to.equal(2);
  });

  it("is bound in spite of a rate limit and a time-out", async () => {
    let slowOnes = 0;
    const names = Array.from({ length: 30 }, (_, index) => `v${index}`);
    const world = await deployment((generation) => ({
      limits: { maxCallsPerSecond: generation > 1 ? 20 : Infinity },
      interceptors: { incoming: (_, next) => (generation > 1 && slowOnes++ === 0 ? new Promise(() => {}) : next()) },
      setupConnection(connection) {
        for (const name of names) connection.putContextVariable(name, { generation: () => generation });
      },
    }));
    const client = await world.connect({ timeout: 1500 });
    const proxies: any[] = await Promise.all(names.map((name) => client.getRemoteContextVariable(name)));
    await world.roll(client);
    const unlessLimited = (error) => (error.code === "RMI_LIMIT" ? undefined : Promise.reject(error));
    for (const proxy of [proxies[0], proxies[29]]) {
      await until(async () => (await proxy.generation().catch(unlessLimited)) === 2);
    }
  });
});
