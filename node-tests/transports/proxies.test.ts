import { once } from "node:events";
import { createServer, type Server } from "node:http";
import { connect as connectTcp, type AddressInfo } from "node:net";
import { expect } from "chai";
import { RMIProtocolError, connect, pingServer } from "farcall";
import WebSocket, { WebSocketServer } from "ws";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { installNeighbours, neighbour } from "../support/neighbours.js";
import { RawPeer } from "../support/raw-peer.js";
import { rejection, until } from "../support/waiting.js";

const root = { echo: (value: unknown) => value };

async function listen(server: Server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  afterTest(() => server.close().closeAllConnections());
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** A proxy that passes each message on, both ways, in fragments of that size. */
async function refragmenting(url: string, size: number) {
  const server = createServer();
  const pass = (to: WebSocket, bytes: Buffer) => {
    for (let start = 0; start < bytes.length; start += size) {
      to.send(bytes.subarray(start, start + size), { fin: start + size >= bytes.length });
    }
  };
  new WebSocketServer({ server }).on("connection", (near) => {
    near.pause();
    const far = new WebSocket(url).on("open", () => near.resume());
    near.on("message", (bytes: Buffer) => pass(far, bytes)).on("close", () => far.close());
    far.on("message", (bytes: Buffer) => pass(near, bytes)).on("close", () => near.close());
  });
  return `ws://${await listen(server)}`;
}

describe("with a proxy on the way,", () => {
  before(installNeighbours);

  it("a client and a ping go through the agent", async () => {
    const server = await startServer({ root });
    const asked: unknown[] = [];
    const proxy = createServer().on("connect", (request, near) => {
      asked.push(request.url);
      const far = connectTcp(server.port, "127.0.0.1", () => near.write("HTTP/1.1 200 OK\r\n\r\n"));
      for (const socket of [near, far]) socket.on("error", () => {});
      near.pipe(far).pipe(near);
    });
    const agent = new (neighbour("https-proxy-agent").HttpsProxyAgent)(`http://${await listen(proxy)}`);
    expect(await (await startClient(server.url, { agent })).root.echo(1)).to.equal(1);
    expect(await pingServer(server.url, { agent })).to.equal(true);
    expect(asked).to.deep.equal([`127.0.0.1:${server.port}`, `127.0.0.1:${server.port}`]);
  });

  it("each status gets the advice that fits it", async () => {
    const address = await listen(createServer(({ url }, response) => response.writeHead(Number(url!.slice(1))).end()));
    const advice = { 200: "but not farcall", 301: "redirects", 308: "redirects", 401: "`headers`", 403: "forbids" };
    for (const [status, text] of Object.entries({ ...advice, 407: "`agent`", 429: "rate", 502: "is running" })) {
      expect((await rejection(connect(`ws://${address}/${status}`))).message)
        .to.include(`: ${status})`)
        .and.include(text);
    }
  });

  for (const size of [1000, 125]) {
    it(`5 MiB travel each way in fragments of ${size} bytes`, async () => {
      const server = await startServer({ root });
      const { root: api } = await startClient(await refragmenting(server.url, size), { reconnect: false });
      const bytes = new Uint8Array(5 * 2 ** 20).map((_, index) => index % 251);
      expect(Buffer.compare(await api.echo(bytes), bytes)).to.equal(0);
    });
  }

  it("thousands of fragments of one byte still end the session", async () => {
    const errors: unknown[] = [];
    const server = await startServer({ root, onError: (error) => errors.push(error) });
    const peer = await RawPeer.connect(server.url);
    for (let count = 0; count < 2000; count++) peer.socket.send(Buffer.alloc(1), { fin: false });
    await peer.closed;
    await until(() => errors.length > 0);
    expect(errors[0]).to.be.instanceOf(RMIProtocolError).with.property("message").that.includes("fragments");
  });

  it("the latest of several pings is answered", async () => {
    const peer = await RawPeer.connect((await startServer()).url);
    const pongs: string[] = [];
    peer.socket.on("pong", (data) => pongs.push(String(data)));
    const raw = (peer.socket as any)._socket;
    raw.cork();
    for (const text of ["one", "two", "three"]) peer.socket.ping(text);
    raw.uncork();
    await until(() => pongs.at(-1) === "three");
    expect(pongs).to.deep.equal(["one", "three"]);
  });
});
