import { expect } from "chai";
import { RMICacheResult, RemoteObject, connect, defineStub, memoryTransportPair } from "farcall";
import { Ledger, eager, serveLedger } from "../fixtures/network/ledger.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { startProcess } from "../support/processes.js";
import { Relay } from "../support/relay.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

class Named extends RemoteObject {
  readonly #name: string;
  constructor(name: string) {
    super();
    this.#name = name;
  }
  name() {
    return this.#name;
  }
  cachedName() {
    return this.#name;
  }
  child() {
    return new Named("child");
  }
  never() {
    return new Promise(() => {});
  }
}
defineStub(Named, "test.recovery.Named", { cachedName: [RMICacheResult()] });

function namedServer(name: string, variables = ["kept"]) {
  return startServer({
    root: new Named(name),
    closeTimeout: 20,
    setupConnection(connection) {
      for (const key of variables) connection.putContextVariable(key, new Named(`${key} of ${name}`));
    },
  });
}

/** A client whose server can be replaced by another at the same address. */
async function restartable() {
  const server = await namedServer("first", ["kept", "dropped"]);
  const relay = await Relay.to(server.port);
  const client = await startClient(relay.url, eager);
  const restart = async () => {
    const next = await namedServer("second");
    const session = nextEvent(client, "session");
    relay.targetPort = next.port;
    relay.refusing = false;
    relay.cut();
    await session;
  };
  return { server, relay, client, restart, api: client.root };
}

/** Records the delays of backoffs, and skips them. They are told from other timers by their lengths. */
function recordDelays(from: number, to: number) {
  const delays: number[] = [];
  const real = globalThis.setTimeout;
  const skipping = (run, delay, ...rest) =>
    real(run, delay >= from && delay <= to && delays.push(delay) ? 0 : delay, ...rest);
  globalThis.setTimeout = skipping as typeof real;
  afterTest(() => (globalThis.setTimeout = real));
  return delays;
}

describe("recovery when the session is gone", () => {
  it("binds roots and context variables to the new session, and forgets cached results", async () => {
    const { client, api, restart } = await restartable();
    const scope = client.getVariables("named");
    const proxies = [api, scope.root, await client.getRemoteContextVariable<any>("kept")];
    proxies.push(await scope.getRemoteContextVariable("kept"));
    const names = () => Promise.all(proxies.map((proxy) => proxy.cachedName()));
    expect(await names()).to.deep.equal(["first", "first", "kept of first", "kept of first"]);
    await restart();
    expect(client.root).to.equal(api);
    expect(await names()).to.deep.equal(["second", "second", "kept of second", "kept of second"]);
  });

  it("fails other proxies clearly", async () => {
    const { client, api, restart } = await restartable();
    const [child, dropped] = [await api.child(), await client.getRemoteContextVariable<any>("dropped")];
    await restart();
    const errors = [await rejection(child.name()), await rejection(dropped.name())];
    for (const error of errors) expect(error).to.include({ code: "RMI_RESOURCE_UNAVAILABLE", outcome: "not-run" });
    expect(errors[0].message).to.contain('Fetch the object again on "session"');
    expect(errors[1].message).to.contain("no such context variable");
  });

  it('tells of the loss, and fires "session" once proxies work again', async () => {
    const { client, restart } = await restartable();
    const kept = await client.getRemoteContextVariable<any>("kept");
    const events: unknown[] = [];
    client.on("state", (state) => events.push(state));
    client.on("error", (error: any) => events.push(error.code));
    client.on("session", () => events.push(kept.name()));
    await restart();
    expect(await Promise.all(events)).to.deep.equal(["reconnecting", "RMI_IO_FAILURE", "open", "kept of second"]);
  });

  it("gives each call the right outcome, retries none, and fails new ones at once", async () => {
    const ledger = new Ledger();
    const root = { add: (entry) => ledger.add(entry), hang: () => (ledger.add("sent"), new Promise(() => {})) };
    const { relay } = await serveLedger({ root });
    const client = await startClient(relay.url, { reconnect: { ...eager.reconnect, resumeWindow: 100 } });
    const sent = rejection(client.root.hang());
    await until(() => ledger.entries.length === 1);
    relay.refusing = true;
    const interrupted = nextEvent(client, "state");
    relay.cut();
    await interrupted;
    const unsent = rejection(client.root.add("unsent"));
    expect(await sent).to.include({ code: "RMI_IO_FAILURE", outcome: "unknown" });
    expect(await unsent).to.include({ code: "RMI_IO_FAILURE", outcome: "not-run" });
    expect(await rejection(client.root.add("late"))).to.include({ code: "RMI_IO_FAILURE", outcome: "not-run" });
    expect(client.state).to.equal("reconnecting");

    relay.refusing = false;
    await nextEvent(client, "session");
    await client.root.add("new");
    expect(ledger.entries).to.deep.equal(["sent", "new"]);
  });

  it("keeps dialling after its server has closed", async () => {
    const { server, client, api, restart } = await restartable();
    const inFlight = rejection(api.never());
    await api.name();
    await server.closeWait();
    expect(await inFlight).to.include({ code: "RMI_IO_FAILURE", outcome: "unknown" });
    expect(client.state).to.equal("reconnecting");
    await restart();
    expect(await api.name()).to.equal("second");
  });

  it("binds a variable when the session is lost again while it is being bound", async () => {
    const { relay, client, restart } = await restartable();
    const kept = await client.getRemoteContextVariable<any>("kept");
    const shortLived = await startServer({
      root: new Named("short-lived"),
      interceptors: { incoming: () => (asked.resolve(), new Promise(() => {})) },
    });
    const asked = deferred();
    relay.targetPort = shortLived.port;
    relay.cut();
    await asked.promise;
    await restart();
    expect(await kept.name()).to.equal("kept of second");
  });
});

describe("the end of dialling", () => {
  for (const broken of [false, true]) {
    it(`comes when the server closes the connection${broken ? " while its socket is broken" : ""}`, async () => {
      const { server, relay, client } = await restartable();
      const [served] = server.connections;
      if (broken) {
        relay.refusing = true;
        relay.cut();
        await nextEvent(served, "state");
      }
      served.close();
      relay.refusing = false;
      expect(await nextEvent(client, "close")).to.equal(undefined);
      await until(() => server.connections.length === 0);
    });
  }

  it("comes with a refusal of the credentials, unless that says retry", async () => {
    const refusals: Error[] = [];
    const { relay } = await serveLedger({
      authenticate() {
        if (refusals.length > 0) throw refusals.shift();
      },
    });
    const client = await startClient(relay.url, eager);
    const told = nextEvent(client, "error");
    refusals.push(Object.assign(new Error("the database is down"), { retry: true }));
    relay.cut();
    expect(await client.root.add(0)).to.equal(0);
    expect((await told).message).to.contain("the database is down");

    refusals.push(new Error("the token has expired"), new Error("the token has expired"));
    relay.cut();
    const [closed, call] = await Promise.all([nextEvent(client, "close"), rejection(client.root.add(1))]);
    expect(closed.code).to.equal("RMI_CONNECTION_REFUSED");
    expect(call.message).to.contain("the token has expired");
  });

  it("comes with a refusal of the origin, even with waitForServer", async () => {
    const { server } = await serveLedger();
    const error = await rejection(connect(server.url, { waitForServer: true, headers: { origin: "https://a.test" } }));
    expect(error.message).to.contain("`origins`");
  });

  it("does not come with an auth function that throws", async () => {
    const { relay } = await serveLedger();
    let asked = 0;
    const auth = () => (++asked === 2 ? Promise.reject(new Error("no token just now")) : "token");
    const client = await startClient(relay.url, { ...eager, auth });
    relay.cut();
    expect((await nextEvent(client, "error")).message).to.equal("no token just now");
    expect(await client.root.add(0)).to.equal(0);
  });

  for (const moment of ["backoff", "backoff after the window", "attempt"]) {
    it(`comes with close() during the ${moment}, and lets Node exit`, async () => {
      const { relay } = await serveLedger();
      const client = startProcess(new URL("../fixtures/network/closing-client.ts", import.meta.url), [
        relay.url,
        moment,
      ]);
      expect(await client.line()).to.equal("open");
      relay.muted = true;
      relay.cut();
      await until(() => moment !== "attempt" || relay.accepted === 2);
      client.child.stdin.end();
      expect(await client.line()).to.equal("closed");
      expect(await client.exited).to.equal(0);
      expect(relay.accepted).to.equal(moment === "attempt" ? 2 : 1);
    });
  }
});

describe("the first attempt", () => {
  it("is the only one without waitForServer", async () => {
    const { relay } = await serveLedger();
    relay.refusing = true;
    expect(await rejection(connect(relay.url, eager))).to.include({ code: "RMI_IO_FAILURE", outcome: "not-run" });
    expect(relay.accepted).to.equal(1);
  });

  it("is followed by more with waitForServer, until the server is there or the signal fires", async () => {
    const { relay } = await serveLedger();
    relay.refusing = true;
    const controller = new AbortController();
    const impatient = rejection(connect(relay.url, { ...eager, waitForServer: true, signal: controller.signal }));
    const patient = startClient(relay.url, { ...eager, waitForServer: true });
    await until(() => relay.accepted > 10);
    controller.abort("enough");
    expect(await impatient).to.equal("enough");
    relay.refusing = false;
    expect(await (await patient).root.add(0)).to.equal(0);
  });

  it("fails when the server never answers", async () => {
    const { relay } = await serveLedger();
    relay.muted = true;
    const error = await rejection(connect(relay.url, { heartbeat: { timeout: 50 } }));
    expect(error.message).to.contain("heartbeat.timeout (50 ms)");
    await until(() => relay.open === 0);
  });

  it("is not repeated for a wrong stub, even with waitForServer", async () => {
    const { server } = await serveLedger();
    const error = await rejection(connect(server.url, { ...eager, waitForServer: true, stub: Named }));
    expect(error.code).to.equal("RMI_CONFIGURATION");
  });

  it("leaves no trace in the state when its session was lost during the set-up", async () => {
    let setUps = 0;
    const { relay } = await serveLedger({
      setupConnection() {
        if (setUps++ === 0) throw Object.assign(new Error("not yet"), { retry: true });
      },
    });
    const client = await startClient(relay.url, { ...eager, waitForServer: true });
    relay.cut();
    await client.root.add(0);
    expect(client.state).to.equal("open");
  });

  it("is the only one for a transport, which cannot be dialled again", async () => {
    const [near, far] = memoryTransportPair();
    const ends = await Promise.all([startClient(near), startClient(far)]);
    near.close();
    for (const error of await Promise.all(ends.map((end) => nextEvent(end, "close")))) {
      expect(error.code).to.equal("RMI_IO_FAILURE");
    }
  });
});

describe("backoff", () => {
  const [minDelay, maxDelay] = [1_000_000, 8_000_000];

  it("doubles, is still jittered at its cap, and starts over only after a handshake succeeds", async () => {
    let refusing = false;
    const { relay } = await serveLedger({
      authenticate() {
        if (refusing) throw Object.assign(new Error("busy"), { retry: true });
      },
    });
    const client = await startClient(relay.url, { reconnect: { minDelay, maxDelay } });
    const delays = recordDelays(minDelay / 2, maxDelay);
    // Each of these attempts gets its socket, which must not count as success.
    refusing = true;
    relay.cut();
    await until(() => delays.length >= 40);
    refusing = false;
    await client.root.add(0);
    delays.forEach((delay, failures) => {
      const ceiling = Math.min(maxDelay, minDelay * 2 ** failures);
      expect(delay).to.be.within(ceiling / 2, ceiling);
    });
    const capped = delays.splice(0).slice(3);
    expect(Math.max(...capped) - Math.min(...capped)).to.be.above(maxDelay / 4);

    relay.cut();
    await client.root.add(1);
    expect(delays).to.have.length(1);
    expect(delays[0]).to.be.at.most(minDelay);
  });
});
