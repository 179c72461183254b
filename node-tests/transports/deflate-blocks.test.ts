import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { constants, deflateRawSync } from "node:zlib";
import { expect } from "chai";
import { RMILimitError } from "farcall";
import WebSocket, { WebSocketServer } from "ws";
import { NodeSocketTransport, socketOptions } from "../../src/transports/node/node-socket.js";
import { afterTest } from "../support/clean-up.js";
import { loadRelease } from "../support/release.js";
import { deferred } from "../support/waiting.js";
import * as farcall from "farcall";
import * as server from "farcall/server";

const [KiB, MiB] = [2 ** 10, 2 ** 20];
const current = { farcall, server };
const previous = await loadRelease("77ddf08");

/** It does not shrink, although a sample of it suggests that it will. */
function blocksWithHeaders() {
  const bytes = randomBytes(5 * MiB);
  for (let start = 0; start < bytes.length; start += 64 * KiB) bytes.fill(7, start, start + 8);
  return bytes;
}

/** What a server's transport makes of one compressed message with that payload: its bytes, or an error. */
async function receive(payload: Buffer, maxBytes = MiB) {
  const sockets = new WebSocketServer({ ...socketOptions(true), host: "127.0.0.1", port: 0 });
  await once(sockets, "listening");
  const client = new WebSocket(`ws://127.0.0.1:${(sockets.address() as any).port}`);
  const [[socket], [{ socket: raw }]] = await Promise.all([
    once(sockets, "connection"),
    once(client, "upgrade"),
    once(client, "open"),
  ]);
  const transport = new NodeSocketTransport(socket);
  afterTest(() => (transport.abort(), client.terminate(), sockets.close()));
  const result = deferred();
  transport.startDeflation(() => maxBytes);
  transport.open({ message: result.resolve, progress() {}, close: result.resolve });
  // Final, compressed and binary, with a length in two bytes and a mask of zeros.
  raw.write(Buffer.concat([Buffer.of(0xc2, 0xfe, payload.length >> 8, payload.length & 255, 0, 0, 0, 0), payload]));
  return result.promise;
}

describe("data that grows when it is deflated", () => {
  for (const [name, serving, calling] of [
    ["this version", current, current],
    ["a released client", current, previous],
    ["a released server", previous, current],
  ] as const) {
    it(`arrives in both directions, with ${name}`, async () => {
      const root = { echo: (value: unknown) => value };
      const served = await new serving.server.RMIServer({ root, compression: true }).start();
      afterTest(() => served.closeWait());
      const client = await calling.farcall.connect<any>(served.url, { compression: true, reconnect: false });
      afterTest(() => client.closeWait());
      const bytes = blocksWithHeaders();
      expect(bytes.equals(await client.root.echo(bytes))).to.equal(true);
    });
  }
});

describe("a compressed message with final blocks (RFC 7692, section 7.2.1)", () => {
  const flushed = (text: string, options = {}) =>
    deflateRawSync(text, { finishFlush: constants.Z_SYNC_FLUSH, ...options }).subarray(0, -4);

  it("takes the example of section 7.2.3.4", async () => {
    expect(String(await receive(Buffer.from("f348cdc9c9070000", "hex")))).to.equal("Hello");
  });

  it("keeps the blocks after a final one, which may refer to the text before it", async () => {
    const [first, second] = ["the first of the blocks, ", "the second of the blocks, "];
    const payload = Buffer.concat([
      deflateRawSync(first),
      deflateRawSync(second, { dictionary: Buffer.from(first) }),
      flushed(first, { dictionary: Buffer.from(first + second) }),
    ]);
    expect(String(await receive(payload))).to.equal(first + second + first);
  });

  it("limits what they inflate to together", async () => {
    const payload = (last: string) => Buffer.concat([deflateRawSync("a".repeat(1000)), flushed(last)]);
    expect(await receive(payload(""), 1000)).to.have.length(1000);
    expect(await receive(payload("b"), 1000)).to.be.instanceOf(RMILimitError);
  });

  it("refuses a great many tiny ones, each of which would start zlib again", async () => {
    const payload = Buffer.concat([...Array(10_000).fill(deflateRawSync("a")), flushed("b")]);
    expect(await receive(payload)).to.be.instanceOf(RMILimitError);
  });
});
