import { encode } from "cborg";
import { expect } from "chai";
import { RMIConfigurationError, RMIConnectionRefusedError, RMILimitError, RMITimeoutError } from "farcall";
import { RMITransferError, connect, defineValueClass, oneWay, pingServer, shutdownServer } from "farcall";
import { RMIServer } from "farcall/server";
import { addressGroup } from "../../src/host/admission/addresses.js";
import { LOGIN } from "../../src/link/protocol.js";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { printed } from "../support/printed.js";
import { RawPeer, control } from "../support/raw-peer.js";
import { deferred, rejection, until } from "../support/waiting.js";

const profile = "public";
const echo = { echo: (value) => value };

class OutOfStock extends Error {
  override name = "OutOfStock";
}
defineValueClass(OutOfStock, "profile.OutOfStock");

describe("a misspelt hook that would let everyone in", () => {
  for (const [given, meant] of Object.entries({ authenticat: "authenticate", validateSockets: "validateSocket" })) {
    it(`is refused by the public profile, and otherwise warned of: ${given}`, () => {
      const options = { root: echo, [given]: () => false };
      expect(() => new RMIServer({ ...options, profile })).to.throw(RMIConfigurationError, meant);
      new RMIServer({ ...options, [meant]: () => true, profile }).close();
      expect(printed).to.deep.equal([]);
      new RMIServer(options).close();
      expect(printed.join()).to.include(given);
    });
  }
});

describe("a server's interceptors without a direction", () => {
  it("are warned of, with the right form", () => {
    new RMIServer({ root: echo, profile, interceptors: (() => {}) as never }).close();
    expect(printed.join()).to.include("interceptors: { incoming");
  });
});

describe("the public profile", () => {
  it("fits a message of 1 MiB and a streamed upload, and refuses a larger message", async () => {
    const count = async (stream) => (await new Response(stream).arrayBuffer()).byteLength;
    const { api } = await overSocket({ ...echo, count }, { profile });
    expect(await api.echo(new Uint8Array(2 ** 20))).to.have.length(2 ** 20);
    expect(await api.count(new Blob([new Uint8Array(30_000_000)]).stream())).to.equal(30_000_000);
    expect(await rejection(api.echo(new Uint8Array(3_000_000)))).to.be.instanceOf(RMILimitError);
  });

  it("takes no RegExp, in a call or among credentials", async () => {
    const { api, server } = await overSocket(echo, { profile });
    expect(await rejection(api.echo([/a/])))
      .to.be.instanceOf(RMITransferError)
      .and.include({ outcome: "not-run" });
    expect((await rejection(connect(server.url, { auth: /a/ }))).message).to.include("RegExp");
  });

  it("gives way to each explicit option, and not to an undefined one", async () => {
    const options = { allowRegExp: true, maskErrors: false, limits: { maxMessageBytes: 4e6, maxDepth: undefined } };
    const { api } = await overSocket(
      { ...echo, fail: () => Promise.reject(new Error("plain")) },
      { profile, ...options },
    );
    expect(await api.echo([/a/, new Uint8Array(3_000_000)])).to.have.length(2);
    expect(await rejection(api.fail())).to.include({ message: "plain" });
    const deep = Array.from({ length: 100 }).reduce((inner) => [inner], 0);
    expect((await rejection(api.echo(deep))).message).to.include("maxDepth");
  });

  it("times callbacks out", async () => {
    const { api, served } = await overSocket({ ask: (back) => back() }, { profile, timeout: 20 });
    expect(await rejection(api.ask(() => new Promise(() => {})))).to.be.instanceOf(RMITimeoutError);
    expect(served.state).to.equal("open");
  });

  it("refuses a client for which authenticate gives false, null or nothing", async () => {
    const server = await startServer({ profile, authenticate: (credentials) => credentials });
    for (const auth of [false, null, undefined]) {
      const failure = await rejection(connect(server.url, { auth }));
      expect(failure).to.be.instanceOf(RMIConnectionRefusedError).and.include({ reason: "unauthenticated" });
    }
    for (const auth of [0, "", "ada"]) await startClient(server.url, { auth });
  });

  it("allows a ping or a shutdown only on true", async () => {
    const hook = (credentials) => credentials;
    const server = await startServer({ profile, validatePingRequest: hook, validateShutdownRequest: hook });
    for (const auth of [undefined, "yes", 1]) {
      expect(await pingServer(server.url, { auth })).to.equal(false);
      expect(await rejection(shutdownServer(server.url, { auth }))).to.include({ code: "RMI_SHUTDOWN_REQUEST_DENIED" });
    }
    expect(await pingServer(server.url, { auth: true })).to.equal(true);
    await shutdownServer(server.url, { auth: true });
  });

  it("is one of two", () => {
    expect(() => new RMIServer({ profile: "Public" as never })).to.throw(RMIConfigurationError, "profile");
  });
});

describe("the errors of a public server", () => {
  const secret = () => Object.assign(new Error("password=hunter2"), { host: "db.internal" });
  const root = {
    fail: () => Promise.reject(secret()),
    failWithText: () => Promise.reject("password=hunter2"),
    give: () => ({ error: secret() }),
    later: () => ({ promise: Promise.reject(secret()) }),
    async *stream() {
      yield Promise.reject(secret());
    },
    sellOut: () => Promise.reject(new OutOfStock("none left", { cause: secret() })),
  };

  it("reach the peer bare, with an id that the log repeats", async () => {
    const { api } = await overSocket(root, { profile });
    const errors = [
      await rejection(api.fail()),
      await rejection(api.failWithText()),
      (await api.give()).error,
      await rejection((await api.later()).promise),
      await rejection((await api.stream()).next()),
      (await rejection(api.sellOut())).cause,
    ];
    for (const error of errors) {
      expect(Object.getPrototypeOf(error)).to.equal(Error.prototype);
      expect({ ...error, message: error.message }).to.deep.equal({
        id: error.id,
        message: `Internal error ${error.id}`,
      });
      expect(printed.find((entry) => entry.includes(error.id))).to.include("hunter2");
    }
  });

  it("arrive whole if their class is registered, or mapError has chosen them", async () => {
    const mapError = (error) => (error.host ? new RangeError("try later") : undefined);
    const { api } = await overSocket(root, { profile, mapError });
    expect(await rejection(api.sellOut()))
      .to.be.instanceOf(OutOfStock)
      .and.include({ message: "none left" });
    expect(await rejection(api.fail()))
      .to.be.instanceOf(RangeError)
      .and.include({ message: "try later" });
  });

  it("are masked when a hook throws them, but for their code", async () => {
    const authenticate = (code) => Promise.reject(Object.assign(secret(), { code }));
    const server = await startServer({ profile, authenticate });
    const [accident, expired] = [
      await rejection(connect(server.url)),
      await rejection(connect(server.url, { auth: "expired" })),
    ];
    expect(accident.message + expired.message).not.to.include("hunter2");
    expect(expired.reason).to.equal("expired");
  });
});

describe("what a method throws", () => {
  const root = { mistake: (value) => value.missing.field, refuse: () => Promise.reject(new Error("no")) };

  it("is heard by onCallError, with its call and the id that the peer got", async () => {
    const heard: unknown[] = [];
    const onCallError = (error, call) => void heard.push([error.name, call]);
    const { api, served } = await overSocket(root, { profile, onCallError });
    const { id } = await rejection(api.mistake({}));
    oneWay(api as typeof root).refuse();
    await until(() => heard.length === 2);
    expect(heard[0]).to.deep.equal(["TypeError", { connection: served, method: "mistake", errorId: id }]);
    expect(heard[1]).to.have.nested.property("1.method", "refuse");
    expect(printed).to.deep.equal([]);
  });

  it("is printed otherwise if it is a programming error, at a bounded rate", async () => {
    const { api } = await overSocket(root);
    await rejection(api.refuse());
    expect(printed).to.deep.equal([]);
    const start = performance.now();
    await Promise.all(Array.from({ length: 200 }, () => rejection(api.mistake({}))));
    expect(printed[0]).to.match(/"mistake" threw: TypeError.*\n +at .*profile\.test\.ts/);
    expect(printed.length).to.be.at.most(11 + (performance.now() - start) / 1000);
  });

  it("cannot put lines or control characters of the peer's into the log", async () => {
    const { api } = await overSocket({ fail: (text) => Promise.reject(new TypeError(text)) });
    await rejection(api.fail("x\n    at forged (line)\nfarcall: \u001b[2J"));
    expect(printed[0].split("\n").filter((line) => line.includes("forged"))).to.deep.equal([printed[0].split("\n")[0]]);
    expect(printed[0]).not.to.include("\u001b");
  });
});

describe("a server without a profile", () => {
  it("warns once if it is open to other origins, and not if it has a profile or is private", async () => {
    await startServer({ origins: ["http://localhost:3000"] });
    await startServer({ origins: "*", profile: "trusted" });
    expect(printed).to.deep.equal([]);
    await startClient((await startServer({ origins: ["https://app.test"] })).url);
    expect(printed).to.have.length(1);
    expect(printed[0]).to.include('profile: "public"');
  });
});

describe("the bounds for each address", () => {
  const clientAddress = (request) => request.headers["x-real-ip"];
  const from = (address: string, auth?: unknown) => ({ headers: { "x-real-ip": address }, auth });

  it("hold for sessions, with IPv6 by /64", async () => {
    const server = await startServer({ clientAddress, limits: { maxConnectionsPerAddress: 2 } });
    const first = await startClient(server.url, from("2001:db8::1"));
    await startClient(server.url, from("2001:db8:0:0:ffff::2"));
    expect((await rejection(connect(server.url, from("2001:DB8::3")))).message).to.include("maxConnectionsPerAddress");
    await startClient(server.url, from("2001:db8:0:1::1"));
    await first.closeWait();
    await until(() => server.statistics.connections === 2);
    await startClient(server.url, from("2001:db8::3"));
  });

  it("hold for handshakes", async () => {
    const server = await startServer({ clientAddress, limits: { maxHandshakesPerAddress: 2 } });
    for (let count = 0; count < 2; count++) await RawPeer.open(server.url, from("192.0.2.1"));
    expect((await rejection(connect(server.url, from("192.0.2.1")))).message).to.include("maxHandshakesPerAddress");
    await startClient(server.url, from("192.0.2.2"));
  });

  it("hold for refused logins, without running the hook again", async () => {
    let tries = 0;
    const authenticate = (key) => (tries++, key === "right");
    const server = await startServer({ profile, clientAddress, authenticate, limits: { maxRefusalsPerAddress: 3 } });
    for (let count = 0; count < 10; count++) await rejection(connect(server.url, from("192.0.2.1", "wrong")));
    expect(tries).to.equal(3);
    await startClient(server.url, from("192.0.2.2", "right"));
  });

  it("hold for refused logins that are made side by side", async () => {
    let tries = 0;
    const gate = deferred();
    const authenticate = async () => (tries++, await gate.promise, false);
    const server = await startServer({ profile, authenticate, limits: { maxHandshakesPerAddress: 5 } });
    const attempts = Array.from({ length: 20 }, () => rejection(connect(server.url)));
    await until(() => server.statistics.refusals === 15);
    gate.resolve();
    await Promise.all(attempts);
    expect(tries).to.be.at.most(5);
  });

  it("hold for refused logins that come with a session's secret, and spare the other sessions", async () => {
    let tries = 0;
    const authenticate = (key) => (tries++, key === "right");
    const server = await startServer({ profile, authenticate, limits: { maxRefusalsPerAddress: 3 } });
    const open = () => RawPeer.connect(server.url, { credentials: "right", resumeWindow: 30_000 });
    const [guesser, neighbour] = [await open(), await open()];
    const resume = async ({ welcome: { session, secret } }: RawPeer, credentials: string) => {
      const peer = await RawPeer.open(server.url);
      peer.hello({ credentials, session, secret, received: 0 });
      await until(() => peer.controls.length > 0);
      return peer.controls[0][0];
    };
    for (let count = 0; count < 10; count++) await resume(guesser, "wrong");
    expect(tries).to.equal(2 + 3);
    expect(await resume(neighbour, "right")).to.equal(control.WELCOME);
  });

  for (const when of ["first", "later"]) {
    it(`hold for refused logins whose client has not waited for the verdict on its ${when} one`, async () => {
      const [asked, verdict] = [deferred(), deferred()];
      const authenticate = (key) => key === "right" || (asked.resolve(), verdict.promise);
      const server = await startServer({ profile, authenticate, limits: { maxRefusalsPerAddress: 1 } });
      const peer = await RawPeer.open(server.url);
      peer.hello({ credentials: when === "first" ? "wrong" : "right", logins: true });
      if (when === "later") {
        await peer.control(control.WELCOME);
        peer.socket.send(encode([0, 0, [LOGIN, "wrong"]]));
      }
      await asked.promise;
      peer.socket.terminate();
      await until(() => server.statistics.heldBytes === 0);
      verdict.resolve(false);
      expect((await rejection(startClient(server.url, { auth: "right" }))).message).to.include("maxRefusalsPerAddress");
    });
  }

  it("tell a server behind a proxy that it needs clientAddress", async () => {
    const server = await startServer({ limits: { maxConnectionsPerAddress: 1 } });
    await startClient(server.url, from("192.0.2.1"));
    await rejection(connect(server.url, from("192.0.2.2")));
    expect(printed.join()).to.include("clientAddress");
  });

  it("see one address in each of its spellings", () => {
    expect(new Set(["192.0.2.1", "::ffff:192.0.2.1", "192.0.2.1:443", " 192.0.2.1"].map(addressGroup)).size).to.equal(
      1,
    );
    expect(addressGroup("[2001:db8::1]:443")).to.equal(addressGroup("2001:0db8:0:0:1:2:3:4%eth0"));
    expect(addressGroup("::ffff:c000:201")).not.to.equal(addressGroup("::ffff:c000:202"));
  });
});
