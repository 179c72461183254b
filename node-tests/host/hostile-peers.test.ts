import { once } from "node:events";
import { connect as connectTcp } from "node:net";
import { setImmediate } from "node:timers/promises";
import { decode, encode } from "cborg";
import { expect } from "chai";
import { connect, type Transport } from "farcall";
import { pingServer, shutdownServer } from "farcall/server";
import { Acceptor } from "../../src/host/admission/acceptor.js";
import { startTarget } from "../fixtures/fuzz/run.js";
import { Ledger, range } from "../fixtures/network/ledger.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { RawPeer, control, lower, raise, type } from "../support/raw-peer.js";
import { collectUntil, deferred, rejection, until } from "../support/waiting.js";

const MiB = 1024 * 1024;

const upgrade = (path: string) =>
  `GET ${path} HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n` +
  "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n";

async function openTcp(port: number) {
  const socket = connectTcp(port, "127.0.0.1").on("error", () => {});
  afterTest(() => socket.destroy());
  await once(socket, "connect");
  return { socket, closed: new Promise((resolve) => socket.resume().on("close", resolve)) };
}

async function expectServing(url: string) {
  expect(await (await startClient(url)).root.add("entry")).to.be.a("number");
}

describe("before the handshake", () => {
  it("a TCP reset during an upgrade harms nothing", async () => {
    const server = await startServer({ root: new Ledger(), path: "/rmi" });
    for (const request of [upgrade("/rmi"), upgrade("/other"), upgrade("/rmi").replace("13", "99")]) {
      for (const length of [20, request.length - 1, request.length]) {
        const { socket } = await openTcp(server.port);
        await new Promise((resolve) => socket.write(request.slice(0, length), resolve));
        socket.resetAndDestroy();
      }
    }
    await expectServing(server.url);
    expect(server.connections).to.have.length(1);
  });

  it("a socket that never finishes its upgrade, or never says hello, is dropped after connectionTimeout", async () => {
    const server = await startServer({ connectionTimeout: 100 });
    const [silent, halfway, peer] = [
      await openTcp(server.port),
      await openTcp(server.port),
      await RawPeer.open(server.url),
    ];
    halfway.socket.write("GET / HTTP/1.1\r\n");
    await Promise.all([silent.closed, halfway.closed, peer.closed]);
    expect((await peer.goodbye()).message).to.contain("connectionTimeout (100 ms)");
  }).timeout(20_000);

  it("a call does not run, even behind a hello whose credentials are being checked", async () => {
    const [root, verdict] = [new Ledger(), deferred()];
    const server = await startServer({ root, authenticate: () => verdict.promise });
    for (const greets of [false, true]) {
      const peer = await RawPeer.open(server.url);
      if (greets) peer.hello();
      peer.send(peer.callMessage("", "add", "early"));
      expect((await peer.goodbye()).name).to.equal("RMIProtocolError");
    }
    verdict.resolve();
    await expectServing(server.url);
    expect([root.entries, server.connections.length]).to.deep.equal([["entry"], 1]);
  });

  it("text, or a frame that WebSocket forbids, ends that socket only", async () => {
    const server = await startServer({ root: new Ledger() });
    const [peer, raw] = [await RawPeer.open(server.url), await openTcp(server.port)];
    peer.socket.send("hello");
    raw.socket.write(Buffer.concat([Buffer.from(upgrade("/")), Buffer.from("ffffffffffffffffffff", "hex")]));
    await Promise.all([peer.closed, raw.closed]);
    await expectServing(server.url);
  });

  for (const hook of ["validateSocket", "authenticate", "connectionOptions", "root", "setupConnection"]) {
    it(`${hook} refuses one client by throwing, rejecting or hanging`, async () => {
      const faults = [
        () => JSON.parse("{"),
        () => Promise.reject(new Error("rejected")),
        () => Promise.reject(Object.create(null)),
        () => new Promise(() => {}),
      ];
      let reports = 0;
      const server = await startServer({
        root: new Ledger(),
        connectionTimeout: 500,
        [hook]: () => faults.shift()?.() ?? (hook === "root" ? new Ledger() : undefined),
        onError: () => Promise.reject(new Error(`onError fails too, for report ${++reports}`)),
        onClose: () => JSON.parse("{"),
      });
      while (faults.length > 0) expect((await rejection(connect(server.url))).code).to.equal("RMI_CONNECTION_REFUSED");
      expect([reports, server.connections.length]).to.deep.equal([4, 0]);
      await until(() => connect(server.url).then((connection) => connection.closeWait().then(() => true)));
    });
  }

  it("a request is refused by a test that fails with any falsy value", async () => {
    const test = ({ token }: any) => token && token === "secret";
    const server = await startServer({ validatePingRequest: test, validateShutdownRequest: test });
    for (const token of ["", 0, null, "guess"]) {
      expect(await pingServer(server.url, { auth: { token } })).to.equal(false);
      expect((await rejection(shutdownServer(server.url, { auth: { token } }))).code).to.contain("DENIED");
    }
    expect(await pingServer(server.url, { auth: { token: "secret" } })).to.equal(true);
  });

  it("leaves neither the request nor the credentials reachable once it is over", async () => {
    const held: WeakRef<object>[] = [];
    const authenticate = (credentials, request) => void held.push(new WeakRef(credentials), new WeakRef(request));
    const server = await startServer({ root: () => new Ledger(), authenticate, setupConnection() {} });
    await startClient(server.url, { auth: { token: "secret" } });
    expect(held).to.have.length(2);
    await collectUntil(() => setImmediate().then(() => (globalThis.gc!(), held.every((entry) => !entry.deref()))));
  });
});

describe("a flood of sockets", () => {
  /** More sockets than a test may open, so they are stand-ins. */
  function flood() {
    const acceptor = new Acceptor<undefined>(
      { connectionTimeout: 600_000, reconnect: { resumeWindow: 600_000 } },
      () => {},
    );
    afterTest(() => acceptor.close());
    const open = () => {
      const socket = { closed: false, wire: undefined as any };
      const transport: Transport = { open() {}, send() {}, close: () => (socket.closed = true), acceptsViews: true };
      socket.wire = acceptor.accept(transport, undefined);
      return socket;
    };
    return { acceptor, open };
  }

  it("does not resume a session that ends with the close of its old socket, which was waiting for its turn", async () => {
    const { acceptor } = flood();
    const open = (greeting: object) => {
      const socket = { sent: [] as any[][], events: undefined as any };
      const send = (bytes: Uint8Array) => void socket.sent.push(decode(bytes)[2]);
      acceptor.accept({ open: (events) => (socket.events = events), send, close() {} }, undefined);
      socket.events.message(encode([0, 0, [control.HELLO, "farcall", 1, 1, ...lower(greeting)]]));
      return socket;
    };
    const first = open({ resumeWindow: 600_000 });
    await until(() => acceptor.connections.length === 1);
    const { session, secret } = raise(first.sent[0], 2);
    acceptor.connections[0].close();
    first.events.close();
    const second = open({ session, secret, received: 0 });
    await until(() => second.sent.length > 0);
    expect(second.sent[0].slice(0, 2)).to.deep.equal([control.GOODBYE, true]);
    expect(acceptor.statistics.heldBytes).to.equal(0);
  });

  it("pushes out the oldest of 10,000 handshakes", () => {
    const { open } = flood();
    const sockets = range(10_000).map(open);
    expect(sockets.some(({ closed }) => closed)).to.equal(false);
    sockets.push(open());
    expect(sockets.filter(({ closed }) => closed)).to.have.ordered.members([sockets[0]]);
  });

  it("pushes out the oldest of 50,000 sessions that wait for a resume", async () => {
    const { acceptor, open } = flood();
    const hello = encode([0, 0, [control.HELLO, "farcall", 1, 1, ...lower({ resumeWindow: 600_000 })]]);
    const park = async (count: number) => {
      const sockets = range(count).map(open);
      for (const { wire } of sockets) wire.message(hello);
      await setImmediate();
      for (const { wire } of sockets) wire.close();
    };
    for (let batch = 0; batch < 50; batch++) await park(1000);
    const [oldest, second] = acceptor.connections;
    expect(oldest.state).to.equal("reconnecting");
    await park(1);
    expect([oldest.state, second.state, acceptor.connections.length]).to.deep.equal(["closed", "reconnecting", 50_000]);
  }).timeout(120_000);
});

describe("a client that never reads, of a server with a 256 MB heap", function () {
  this.timeout(180_000);

  /** For the floods that would take long to reach the defaults. */
  const small = { maxBufferedBytes: 8 * MiB, maxMessageBytes: 9 * MiB };

  async function deafClient(limits = {}) {
    const target = await startTarget(JSON.stringify(limits));
    const peer = await RawPeer.connect(target.url);
    peer.socket.pause();
    const { memory: before } = await target.doctor.health();
    const session = async () => (await target.doctor.sessions().catch(target.explain))[1];
    return {
      peer,
      session,
      /** Repeats a step until the server has dropped the client. Returns the most memory that it took meanwhile. */
      async untilDropped(step: () => void, perRound: number) {
        let peak = 0;
        for (let sent = perRound + 1; await session(); sent += perRound) {
          for (let index = 0; index < perRound; index++) step();
          await until(async () => ((await session())?.framesReceived ?? Infinity) > sent);
          peak = Math.max(peak, await this.cost());
        }
        expect((await target.doctor.health()).endings).to.include({ RMI_LIMIT: 1 });
        return peak;
      },
      async cost() {
        expect(await target.bystander.echo("still served").catch(target.explain)).to.equal("still served");
        return (await target.doctor.health()).memory - before;
      },
    };
  }

  for (const [method, bound] of [
    ["bytes", 80],
    ["bytesLater", 150],
  ] as const) {
    it(`costs under ${bound} MiB when it asks ${method} for 2 GiB`, async () => {
      const client = await deafClient();
      const { peer } = client;
      for (let batch = 0; batch < 32; batch++) peer.send(...range(64).map(() => peer.callMessage("", method, MiB)));
      await until(async () => (await client.session()).bufferedBytes >= 64 * MiB);
      expect(await client.cost()).to.be.below(bound * MiB);
    });
  }

  it("is dropped when it goes on sending calls that must wait", async () => {
    const client = await deafClient(small);
    const { peer } = client;
    peer.send(peer.callMessage("", "bytes", 8 * MiB));
    // Each of its values takes one byte to send, and eight as a token.
    const call = Buffer.from(encode([type.CALL, 0, "", "echo", 0, 1, ...lower(range(60_000).fill(0)), 0]));
    const send = () => peer.socket.send(Buffer.concat([Buffer.of(0x83), encode(++peer.sequence), Buffer.of(0), call]));
    expect(await client.untilDropped(send, 100)).to.be.within(20 * MiB, 45 * MiB);
  });

  it("is dropped when it asks for acknowledgements without end", async () => {
    const client = await deafClient(small);
    const { peer } = client;
    // This fills the kernel's buffers, so that what follows stays in the server's own.
    peer.send(peer.callMessage("", "bytes", 8 * MiB));
    const ping = encode([0, 0, [control.PING]]);
    expect(await client.untilDropped(() => peer.socket.send(ping), 10_000)).to.be.below(30 * MiB);
  });

  it("is dropped when it acknowledges replies all the same", async () => {
    const client = await deafClient(small);
    const { peer } = client;
    const ask = () => {
      // Each of these replies is a frame of its own, so their numbers can be foreseen.
      peer.received = peer.sequence;
      peer.send(peer.callMessage("", "bytes", MiB));
    };
    ask();
    expect(await client.untilDropped(ask, 6)).to.be.below(20 * MiB);
  });

  it("costs nothing for WebSocket pings", async () => {
    const client = await deafClient();
    client.peer.send(client.peer.callMessage("", "bytes", 16 * MiB));
    await until(async () => (await client.session()).bufferedBytes > 16 * MiB);
    const before = await client.cost();
    for (let count = 0; count < 20_000; count++) client.peer.socket.ping();
    client.peer.send(client.peer.callMessage("", "echo"));
    await until(async () => (await client.session()).framesReceived === 3);
    expect((await client.cost()) - before).to.be.below(2 * MiB);
  });

  it("costs under 150 MiB when it floods calls that never finish", async () => {
    const client = await deafClient();
    const { peer } = client;
    for (let batch = 0; batch < 150; batch++) peer.send(...range(1000).map(() => peer.callMessage("", "never")));
    await until(async () => (await client.session()).framesReceived === 151);
    expect(await client.cost()).to.be.below(150 * MiB);
  });
});
