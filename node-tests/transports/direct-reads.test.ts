import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { Agent, createServer } from "node:http";
import { createServer as createSecureServer } from "node:https";
import type { AddressInfo, Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { expect } from "chai";
import { RMIProtocolError } from "farcall";
import { WebSocketServer, type WebSocket } from "ws";
import { LARGE_PIECE } from "../../src/link/wire.js";
import { openSocket, type WebSocketOptions } from "../../src/transports/node/node-socket.js";
import { selfSigned } from "../support/certificate.js";
import { afterTest } from "../support/clean-up.js";
import { startProcess } from "../support/processes.js";
import { deferred, until } from "../support/waiting.js";

const certificate = selfSigned();

/** A client's transport, and the socket of a plain ws server at its other end. */
async function dialled({
  secure = false,
  host = "127.0.0.1",
  ...options
}: WebSocketOptions & Record<string, any> = {}) {
  const httpServer = secure ? createSecureServer(certificate) : createServer();
  await once(httpServer.listen(0, "127.0.0.1"), "listening");
  afterTest(() => void httpServer.close());
  const accepted = once(new WebSocketServer({ server: httpServer }), "connection");
  const url = new URL(`${secure ? "wss" : "ws"}://${host}:${(httpServer.address() as AddressInfo).port}`);
  const tls = { ca: certificate.cert, family: 4, checkServerIdentity() {}, ...options.tls };
  const transport = openSocket(url, { ...options, tls });
  const messages: Uint8Array[] = [];
  const closed = deferred<Error | undefined>();
  const seen = { bytes: 0, onProgress() {} };
  transport.open({
    message: (data) => messages.push(data as Uint8Array),
    progress: (bytes = 0) => ((seen.bytes += bytes), seen.onProgress()),
    close: closed.resolve,
  });
  afterTest(() => transport.abort!());
  const [peer, { socket: raw }] = (await accepted) as [WebSocket, { socket: Socket }];
  return { transport, messages, closed: closed.promise, seen, peer, raw };
}

const SIZES = [1, 125, 126, 5000, 65_535, 65_536, 3, 300_000, 1_000_000, 2, 70_000, LARGE_PIECE, 9];

function sendAll(peer: WebSocket): Buffer[] {
  const sent = SIZES.map((size) => randomBytes(size));
  for (const bytes of sent) {
    peer.send(bytes);
    // ws reads this, and what is in the same chunk behind it.
    if (bytes.length === 300_000) peer.ping();
  }
  return sent;
}

async function expectArrival(messages: Uint8Array[], sent: Buffer[]) {
  await until(() => messages.length >= sent.length);
  expect(messages.map((bytes, index) => sent[index].equals(bytes))).to.deep.equal(sent.map(() => true));
}

describe("a Node client's own reads", () => {
  for (const secure of [false, true]) {
    const over = secure ? "over TLS" : "over TCP";

    it(`keep the messages of several sockets whole, in order and apart, ${over}`, async () => {
      const ends = await Promise.all([dialled({ secure }), dialled({ secure }), dialled({ secure })]);
      const sent = ends.map(({ peer }) => sendAll(peer));
      for (const [index, { messages }] of ends.entries()) await expectArrival(messages, sent[index]);
    });

    it(`lose nothing when the socket is paused between them, ${over}`, async () => {
      const { transport, messages, seen, peer } = await dialled({ secure });
      let reads = 0;
      seen.onProgress = () => {
        if (++reads % 2 === 0) return;
        transport.pause!();
        setImmediate(() => transport.resume!());
      };
      await expectArrival(messages, sendAll(peer));
    });
  }

  it("keep sockets apart after the program has thrown in the turn that ends a long message", async () => {
    const child = startProcess(new URL("../fixtures/network/throws-after-read.ts", import.meta.url));
    expect(await child.line()).to.equal("thrown, mine, intact");
  });

  it("are left to Node when an agent makes the connection", async () => {
    const { messages, peer } = await dialled({ agent: new Agent() });
    await expectArrival(messages, sendAll(peer));
  });

  it("show a long message's progress, and give nothing of one that is cut off", async () => {
    const { messages, closed, seen, raw } = await dialled();
    raw.write(Buffer.of(0x82, 127, 0, 0, 0, 0, 0, 16, 0, 0));
    raw.write(randomBytes(500_000));
    await until(() => seen.bytes === 500_010);
    raw.destroy();
    await closed;
    expect(messages).to.deep.equal([]);
  });

  it("refuse a message that is announced as too long", async () => {
    for (const length of [BigInt(LARGE_PIECE + 1), 2n ** 63n]) {
      const { closed, raw } = await dialled();
      const header = Buffer.of(0x82, 127, 0, 0, 0, 0, 0, 0, 0, 0);
      header.writeBigUInt64BE(length, 2);
      raw.write(header);
      expect(await closed).to.be.instanceOf(RMIProtocolError);
    }
  });

  it("tell TLS the server's name, and never an address", async () => {
    const nameFor = async (options: object) =>
      ((await dialled({ secure: true, ...options })).raw as TLSSocket).servername;
    expect(await nameFor({ host: "localhost" })).to.equal("localhost");
    expect(await nameFor({})).to.equal(false);
    expect(await nameFor({ tls: { servername: "api.test" } })).to.equal("api.test");
  });
});
