import { randomBytes } from "node:crypto";
import { once } from "node:events";
import type { IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import { encode } from "cborg";
import { expect } from "chai";
import { RMILimitError, RMIProtocolError } from "farcall";
import type { RMIServerOptions } from "farcall/server";
import fc from "fast-check";
import WebSocket, { WebSocketServer } from "ws";
import { NodeSocketTransport, socketOptions } from "../../src/transports/node/node-socket.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { RawPeer, control, lower } from "../support/raw-peer.js";
import { Relay } from "../support/relay.js";
import { until } from "../support/waiting.js";

const MiB = 2 ** 20;
const prose = (length: number) =>
  Array.from({ length: length / 8 }, (_, index) => `${index % 977} words`.padEnd(8))
    .join("")
    .slice(0, length);

async function serve(options: RMIServerOptions = {}) {
  const [sockets, errors]: [Socket[], unknown[]] = [[], []];
  const server = await startServer({
    root: { echo: (value: unknown) => value, length: (value: string) => value.length },
    compression: true,
    validateSocket: ({ socket }) => void sockets.push(socket),
    onError: (error) => errors.push(error),
    ...options,
  });
  return { server, url: server.url, sockets, errors };
}

/** A server's transport by itself, and a client that is plain ws. */
async function bareTransport() {
  const server = new WebSocketServer({ ...socketOptions(true), host: "127.0.0.1", port: 0 });
  await once(server, "listening");
  const client = new WebSocket(`ws://127.0.0.1:${(server.address() as any).port}`, {
    perMessageDeflate: { threshold: 0 },
  });
  const [[socket, request]] = await Promise.all([once(server, "connection"), once(client, "open")]);
  afterTest(() => (client.terminate(), server.close()));
  const transport = new NodeSocketTransport(socket);
  const seen = { messages: [] as Uint8Array[], closed: false, onMessage() {} };
  transport.watchBytes(request.socket);
  transport.startDeflation(() => 4 * MiB);
  transport.open({
    message: (bytes) => (seen.messages.push(bytes as Uint8Array), seen.onMessage()),
    progress() {},
    close: () => (seen.closed = true),
  });
  return { transport, client, seen, raw: (request as IncomingMessage).socket };
}

describe("compression", () => {
  for (const [onServer, onClient] of [
    [true, true],
    [true, undefined],
    [undefined, true],
  ]) {
    it(`is ${onServer && onClient ? "on" : "off"} with ${onServer} on the server and ${onClient} on the client`, async () => {
      const { url, sockets } = await serve({ compression: onServer });
      const { root } = await startClient(url, { compression: onClient });
      const texts = [prose(8000), prose(5 * MiB)];
      for (const text of texts) {
        const before = [sockets[0].bytesRead, sockets[0].bytesWritten];
        expect((await root.echo(text)) === text).to.equal(true);
        for (const bytes of [sockets[0].bytesRead - before[0], sockets[0].bytesWritten - before[1]]) {
          if (onServer && onClient) expect(bytes).to.be.below(text.length / 3);
          else expect(bytes).to.be.above(text.length);
        }
      }
    });
  }

  it("leaves short messages and random bytes as they are", async () => {
    const { transport, client } = await bareTransport();
    const isDeflated: boolean[] = [];
    client.on("message", () => isDeflated.push((client as any)._receiver._compressed));
    for (const bytes of [Buffer.alloc(1000), randomBytes(1024), randomBytes(MiB), Buffer.alloc(1024)])
      transport.send(bytes);
    await until(() => isDeflated.length === 4);
    expect(isDeflated).to.deep.equal([false, false, false, true]);
  });

  it("keeps the order of messages of every size and kind, and of the close after them", async () => {
    const sizes = fc.constantFrom(1, 200, 1024, 3000, 16_384, 16_385, 300_000);
    const message = fc.tuple(sizes, fc.boolean(), fc.boolean());
    await fc.assert(
      fc.asyncProperty(fc.array(message, { minLength: 1, maxLength: 30 }), async (plan) => {
        const { transport, client } = await bareTransport();
        const [sent, received]: Buffer[][] = [[], []];
        client.on("message", (bytes: Buffer) => received.push(bytes));
        for (const [size, isRandom, waits] of plan) {
          sent.push(isRandom ? randomBytes(size) : Buffer.alloc(size, sent.length));
          transport.send(sent.at(-1)!);
          if (waits) await new Promise(setImmediate);
        }
        transport.close();
        await once(client, "close");
        expect(received.map((bytes, index) => bytes.equals(sent[index]))).to.deep.equal(sent.map(() => true));
        await until(() => transport.bufferedAmount === 0);
      }),
      { seed: 7692, numRuns: 20 },
    );
  });

  // The link reuses a buffer once this count says that it has left.
  it("counts what is buffered as it was given", async () => {
    const { transport, raw } = await bareTransport();
    raw.cork();
    transport.send(randomBytes(100_000));
    transport.send(Buffer.alloc(MiB));
    await until(() => raw.writableLength > 100_100);
    expect(transport.bufferedAmount).to.be.within(100_000 + MiB, 101_000 + MiB);
  });

  it("inflates nothing while it is paused, and still tells of the close", async () => {
    const { transport, client, seen, raw } = await bareTransport();
    seen.onMessage = () => transport.pause();
    raw.pause();
    await Promise.all([1, 2, 3, 4].map((fill) => new Promise((sent) => client.send(Buffer.alloc(MiB, fill), sent))));
    for (const count of [1, 2]) {
      transport.resume();
      await until(() => seen.messages.length >= count);
      for (let turn = 0; turn < 10; turn++) await new Promise(setImmediate);
      expect(seen.messages.map((bytes) => bytes[0])).to.deep.equal([1, 2].slice(0, count));
    }
    transport.abort();
    await until(() => seen.closed);
  });

  it("delivers what came before the client went away", async () => {
    const { client, seen } = await bareTransport();
    await Promise.all([1, 2, 3].map((fill) => new Promise((sent) => client.send(Buffer.alloc(MiB, fill), sent))));
    client.terminate();
    await until(() => seen.closed);
    expect(seen.messages.map(({ length }) => length)).to.deep.equal([MiB, MiB, MiB]);
  });

  it("takes deflated fragments, and keeps to a small window, for another client", async () => {
    const { url } = await serve();
    const peer = await RawPeer.open(url, { perMessageDeflate: { threshold: 0, serverMaxWindowBits: 9 } });
    peer.hello();
    await peer.control(control.WELCOME);
    const text = prose(30_000);
    const frame = encode([++peer.sequence, 0, peer.callMessage("", "echo", text)]);
    for (let start = 0; start < frame.length; start += 1000) {
      peer.socket.send(frame.subarray(start, start + 1000), { fin: start + 1000 >= frame.length });
    }
    expect((await peer.reply(1)).value === text).to.equal(true);
  });

  it("stops inflating at the handshake's limit before admission, and at the server's after it", async () => {
    const { server, url, errors } = await serve({ limits: { maxMessageBytes: 100_000 } });
    const stranger = await RawPeer.open(url);
    stranger.socket.send(encode([0, 0, [control.HELLO, "farcall", 1, 1, ...lower({ name: "a".repeat(MiB) })]]));
    expect((await stranger.goodbye()).message).to.include("inflates to over 17408 bytes");

    const admitted = await RawPeer.connect(url);
    expect((await admitted.call("", "length", "a".repeat(90_000))).value).to.equal(90_000);
    for (let count = 0; count < 3; count++) admitted.send(admitted.callMessage("", "length", "a".repeat(MiB)));
    expect((await admitted.goodbye()).message).to.include("inflates to over 101024 bytes");
    await Promise.all([stranger.closed, admitted.closed]);
    await until(() => server.statistics.heldBytes === 0);
    expect(errors.map((error) => error instanceof RMILimitError)).to.deep.equal([true, true]);
  });

  it("ends a session whose message does not inflate", async () => {
    const { url, errors } = await serve();
    const peer = await RawPeer.connect(url);
    (peer.socket as any)._socket.write(Uint8Array.of(0xc2, 0x82, 0, 0, 0, 0, 0xff, 0xff));
    expect((await peer.goodbye()).message).to.include("does not inflate");
    expect(errors[0]).to.be.instanceOf(RMIProtocolError);
  });

  it("loses and repeats nothing when the socket is cut again and again", async () => {
    const received: number[] = [];
    const { server } = await serve({ root: { echo: (index, text) => (received.push(index), text) } });
    const relay = await Relay.to(server.port);
    relay.cutAfter = () => 40_000;
    const { root } = await startClient(relay.url, { compression: true, reconnect: { minDelay: 1, maxDelay: 5 } });
    const indexes = Array.from({ length: 60 }, (_, index) => index);
    for (const index of indexes) {
      const text = prose(index % 2 ? 2000 : 100_000);
      expect((await root.echo(index, text)) === text).to.equal(true);
    }
    expect(received).to.deep.equal(indexes);
    expect(relay.cuts).to.be.above(2);
  });
});
