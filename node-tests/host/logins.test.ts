import { expect } from "chai";
import { RMIConfigurationError, RMIConnectionRefusedError, connect, currentCall } from "farcall";
import { inMemory, overSocket, startClient, startServer } from "../support/connections.js";
import { RawPeer, type } from "../support/raw-peer.js";
import { Relay } from "../support/relay.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

const root = { whoAmI: () => currentCall()!.connection.identity };
const expired = () => Object.assign(new Error("the token has expired"), { code: "expired" });

describe("a token that expires", () => {
  it("needs only auth as a function and reauthenticateAfter, and no call fails", async () => {
    let issued = 0;
    const earlier: unknown[] = [];
    const { api, client } = await overSocket(
      root,
      {
        profile: "public",
        authenticate: (token, _, identity) => (earlier.push(identity), token),
        reauthenticateAfter: () => 10,
      },
      { auth: async () => ++issued },
    );
    const states: string[] = [];
    client.on("state", (state) => states.push(state));
    await until(async () => (await api.whoAmI()) >= 10);
    expect(earlier.slice(0, 4)).to.deep.equal([undefined, 1, 2, 3]);
    expect(states).to.deep.equal([]);
  });

  it("is asked for again if auth throws, and the session and its calls go on", async () => {
    let asked = 0;
    const auth = () => (++asked === 2 || asked === 3 ? Promise.reject(new Error("the provider is down")) : asked);
    const server = await startServer({ root, authenticate: (token) => token, connectionTimeout: 1e7 });
    const client = await startClient(server.url, { auth, reconnect: { minDelay: 1 } });
    const [served] = server.connections;
    const failure = nextEvent(client, "error");
    const verdict = served.reauthenticate();
    expect(await client.root.whoAmI()).to.equal(4);
    await verdict;
    expect((await failure).message).to.include("the provider is down");
    expect(server.connections).to.deep.equal([served]);
  });

  it("closes the connection, with the hook's code as the reason, if it is not renewed", async () => {
    const authenticate = (_token, _request, earlier) => (earlier ? Promise.reject(expired()) : "ada");
    const { client } = await overSocket(root, { authenticate, reauthenticateAfter: 10 });
    expect(await nextEvent(client, "close"))
      .to.be.instanceOf(RMIConnectionRefusedError)
      .and.include({ reason: "expired" });
  });

  it("gets a client that ignores the request no further call, and ends its session", async () => {
    let calls = 0;
    const server = await startServer({
      root: { ping: () => calls++ },
      authenticate: () => "ada",
      connectionTimeout: 300,
    });
    const peer = await RawPeer.connect(server.url, { logins: true });
    const verdict = rejection(server.connections[0].reauthenticate());
    peer.send(peer.callMessage("", "ping"));
    expect((await peer.goodbye()).message).to.include("connectionTimeout");
    await verdict;
    expect(calls).to.equal(0);
    expect(peer.messages.filter(([kind]) => kind === type.RETURN)).to.deep.equal([]);
  });
});

describe("reauthenticate", () => {
  for (const end of ["client", "served"] as const) {
    it(`on the ${end} end brings the new identity, and the session goes on`, async () => {
      let token = "reader";
      const ends = await overSocket(
        { ...root, make: () => () => 1 },
        { authenticate: (given) => given },
        { auth: () => token },
      );
      const held = await ends.api.make();
      token = "editor";
      await ends[end].reauthenticate();
      expect([await ends.api.whoAmI(), await held()]).to.deep.equal(["editor", 1]);
    });

    it(`on the ${end} end rejects if the client does not pass`, async () => {
      const authenticate = (_token, _request, earlier) => (earlier ? Promise.reject(expired()) : "ada");
      const ends = await overSocket(root, { authenticate });
      expect(await rejection(ends[end].reauthenticate())).to.include({ reason: "expired" });
      await until(() => ends.client.state === "closed" && ends.served.state === "closed");
    });
  }

  it("gives the hook the headers of the upgrade again", async () => {
    const { client, api } = await overSocket(
      root,
      { authenticate: (_, { headers }) => headers.cookie },
      { headers: { cookie: "id=7" } },
    );
    await client.reauthenticate();
    expect(await api.whoAmI()).to.equal("id=7");
  });

  it("finishes after a cut", async () => {
    const [asked, gate] = [deferred(), deferred()];
    let logins = 0;
    const authenticate = async () => (++logins === 2 && (asked.resolve(), await gate.promise), logins);
    const server = await startServer({ root, authenticate });
    const relay = await Relay.to(server.port);
    const client = await startClient(relay.url, { reconnect: { minDelay: 1 } });
    const login = client.reauthenticate();
    await asked.promise;
    relay.cut();
    await login;
    gate.resolve();
    expect(await client.root.whoAmI()).to.be.above(2);
  });

  it("lets auth call the server, when the client has asked for the login", async () => {
    let connected: any = undefined;
    const ends = await overSocket(
      { ...root, renew: () => "fresh" },
      { authenticate: (token) => token },
      { auth: () => connected?.renew() ?? "first" },
    );
    connected = ends.api;
    await ends.client.reauthenticate();
    expect(await ends.api.whoAmI()).to.equal("fresh");
  });

  it("fails clearly where there is no server", async () => {
    const { client } = await inMemory(root);
    expect(await rejection(client.reauthenticate())).to.be.instanceOf(RMIConfigurationError);
  });
});

describe("a reason", () => {
  for (const method of ["close", "abort"] as const) {
    for (const [from, to] of [
      ["client", "served"],
      ["served", "client"],
    ] as const) {
      it(`given to ${method} on the ${from} end reaches the other's close listener`, async () => {
        const ends = await overSocket(root);
        const closed = [nextEvent(ends[to], "close"), nextEvent(ends[from], "close")];
        ends[from][method]("removed");
        expect(await closed[0]).to.include({ reason: "removed" });
        expect(await closed[1]).to.equal(undefined);
      });
    }
  }

  it("reaches a client whose socket was broken when the server gave it", async () => {
    const server = await startServer({ root });
    const relay = await Relay.to(server.port);
    const client = await startClient(relay.url, { reconnect: { minDelay: 1, maxDelay: 10 } });
    relay.refusing = true;
    relay.cut();
    await until(() => server.connections[0].state === "reconnecting");
    server.connections[0].abort("banned");
    relay.refusing = false;
    expect(await nextEvent(client, "close")).to.include({ reason: "banned" });
  });

  it("is the code of what a refusing hook throws", async () => {
    const server = await startServer({ validateSocket: () => Promise.reject(expired()) });
    expect(await rejection(connect(server.url))).to.include({ reason: "expired", code: "RMI_CONNECTION_REFUSED" });
  });
});

describe("abort", () => {
  it("fails calls in flight at once, and fires their signals", async () => {
    const signal = deferred<AbortSignal>();
    const wait = () => (signal.resolve(currentCall()!.signal), new Promise(() => {}));
    const { api, served } = await overSocket({ wait }, { closeTimeout: 60_000 });
    const call = api.wait();
    await signal.promise;
    served.abort();
    expect([served.state, (await signal.promise).aborted]).to.deep.equal(["closed", true]);
    expect(await rejection(call)).to.include({ outcome: "unknown" });
  });
});
