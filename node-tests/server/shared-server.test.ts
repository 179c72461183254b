import { once } from "node:events";
import { Agent, createServer, request, type IncomingMessage, type RequestOptions, type Server } from "node:http";
import { createSecureServer } from "node:http2";
import { Agent as SecureAgent, createServer as createHttpsServer } from "node:https";
import { connect as connectTcp, type AddressInfo, type Socket } from "node:net";
import { text } from "node:stream/consumers";
import { setTimeout } from "node:timers/promises";
import { expect } from "chai";
import { RMIConfigurationError, connect } from "farcall";
import { RMIServer } from "farcall/server";
import WebSocket, { WebSocketServer } from "ws";
import { selfSigned } from "../support/certificate.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { installNeighbours, neighbour } from "../support/neighbours.js";
import { printed } from "../support/printed.js";
import { rejection } from "../support/waiting.js";

const root = { name: () => "farcall" };
const nameAt = async (url: string, options = {}) => (await startClient(url, options)).root.name();
const h2c = { connection: "Upgrade, HTTP2-Settings", upgrade: "h2c", "http2-settings": "AAMAAABkAAQAoAAAAAIAAAAA" };

async function listen<T extends Pick<Server, "listen" | "address">>(server: T) {
  const sockets: Socket[] = [];
  const listening = server.listen(0, "127.0.0.1").on("connection", (socket) => sockets.push(socket));
  await once(listening, "listening");
  afterTest(() => (listening.close(), sockets.forEach((socket) => socket.destroy())));
  return { httpServer: server, sockets, port: (server.address() as AddressInfo).port };
}

async function echo(incoming: any, response: any) {
  response.end(`${incoming.method} ${incoming.url} ${incoming.headers.note} ${await text(incoming)}`);
}

async function ask(options: RequestOptions, body?: string) {
  const [response]: IncomingMessage[] = await once(request({ host: "127.0.0.1", ...options }).end(body), "response");
  return `${response.statusCode} ${await text(response)}`;
}

describe("a request that offers another protocol", () => {
  const keys = selfSigned();
  const servers = {
    HTTP: () => createServer(echo),
    HTTPS: () => createHttpsServer(keys, echo),
    "HTTP/2": () => createSecureServer({ ...keys, allowHTTP1: true }, echo),
  };
  for (const [kind, create] of Object.entries(servers)) {
    it(`is answered by a shared ${kind} server as if it did not, on a socket that is kept alive`, async () => {
      const httpServer = create();
      const { port, sockets } = await listen(httpServer as Server);
      const server = await startServer({ httpServer, path: "/rpc", root });
      const agent = new (kind === "HTTP" ? Agent : SecureAgent)({ keepAlive: true, maxSockets: 1, ca: keys.cert });
      afterTest(() => agent.destroy());
      const options = { port, agent, protocol: kind === "HTTP" ? "http:" : "https:", headers: { ...h2c, note: "a" } };
      const listeners = () => sockets[0].eventNames().map((name) => sockets[0].listenerCount(name));

      expect(await ask({ ...options, path: "/health" })).to.equal("200 GET /health a ");
      const before = listeners();
      expect(await ask({ ...options, path: "/rpc" })).to.equal("200 GET /rpc a ");
      for (const body of ["short", "long".repeat(100_000)]) {
        expect((await ask({ ...options, method: "POST" }, body)) === `200 POST / a ${body}`).to.equal(true);
      }
      expect([sockets.length, listeners()]).to.deep.equal([1, before]);
      expect(await nameAt(server.url, { tls: { ca: keys.cert } })).to.equal("farcall");
    });
  }

  it("is told what a server of farcall's own is", async () => {
    expect(await ask({ port: (await startServer()).port, headers: h2c })).to.match(/^426 This is a farcall server/);
  });

  const offer = "Host:a\r\nConnection:Upgrade\r\nUpgrade:h2c\r\n";
  async function answerTo(bytes: string) {
    const { httpServer, port } = await listen(createServer({ keepAliveTimeout: 100 }, echo));
    await startServer({ httpServer });
    const socket = connectTcp(port, "127.0.0.1");
    socket.write(bytes);
    return text(socket);
  }

  it("is refused if Node has dropped some of its headers", async () => {
    const inner = "GET /inner HTTP/1.1\r\nHost:a\r\n\r\n";
    const headers = `${offer}${"a:b\r\n".repeat(2100)}Content-Length:${inner.length}\r\n`;
    expect(await answerTo(`POST / HTTP/1.1\r\n${headers}\r\n${inner}`)).to.match(/^HTTP\/1.1 431 /);
  });

  it("may come in one write with the requests before and after it", async function () {
    // These runtimes decline the offer themselves, and drop the rest of the packet with or without farcall.
    if ("shouldUpgradeCallback" in createServer()) this.skip();
    const [first, last] = [
      "GET /1 HTTP/1.1\r\nHost:a\r\n\r\n",
      "GET /3 HTTP/1.1\r\nHost:a\r\nConnection:close\r\n\r\n",
    ];
    const answer = await answerTo(`${first}GET /2 HTTP/1.1\r\n${offer}\r\n${last}`);
    expect(answer.match(/GET \/\d/g)).to.deep.equal(["GET /1", "GET /2", "GET /3"]);
  });
});

describe("a path", () => {
  it("may hold any character, escaped or not", async () => {
    for (const path of ["/café au lait", "/caf%c3%a9%20au%20lait"]) {
      const { url, port } = await startServer({ path, root });
      expect(url).to.equal(`ws://127.0.0.1:${port}/caf%C3%A9%20au%20lait`);
      for (const asked of ["/café au lait?a=1", "/caf%c3%a9%20au%20lait"]) {
        expect(await nameAt(`ws://127.0.0.1:${port}${asked}`)).to.equal("farcall");
      }
      expect((await rejection(connect(`ws://127.0.0.1:${port}/caf%`))).message).to.include("404");
    }
  });

  it("is refused if it could never match", () => {
    for (const path of ["rpc", "/rpc?v=1", "/rpc#a"])
      expect(() => new RMIServer({ path })).to.throw(RMIConfigurationError);
  });
});

describe("a server with no path", () => {
  before(installNeighbours);

  for (const order of ["before", "after"]) {
    it(`leaves socket.io its clients, if it starts ${order} it`, async () => {
      const { httpServer, port } = await listen(createServer());
      const steps = [
        () => startServer({ httpServer, root }),
        async () => {
          const sockets = new (neighbour("socket.io").Server)(httpServer);
          // With a middleware, it answers an upgrade later.
          sockets.engine.use((_request, _response, next) => setTimeout(20).then(next));
          sockets.on("connection", (socket) => socket.on("name", (reply) => reply("socket.io")));
        },
      ];
      for (const step of order === "before" ? steps : steps.reverse()) await step();
      const client = neighbour("socket.io-client").io(`ws://127.0.0.1:${port}`, { transports: ["websocket"] });
      afterTest(() => client.close());
      expect(await client.emitWithAck("name")).to.equal("socket.io");
      for (const path of ["", "/any"]) expect(await nameAt(`ws://127.0.0.1:${port}${path}`)).to.equal("farcall");
      expect(printed).to.have.length(1);
      expect(printed[0]).to.include("`path`");
    });
  }

  it("leaves a later listener the sockets that it takes", async () => {
    const { httpServer } = await listen(createServer());
    const { url } = await startServer({ httpServer, root });
    const other = new WebSocketServer({ noServer: true });
    httpServer.on("upgrade", (incoming, raw, head) => {
      if (incoming.url === "/chat") other.handleUpgrade(incoming, raw, head, (socket) => socket.close(1000, "chat"));
    });
    const [, reason] = await once(new WebSocket(`${url}/chat`), "close");
    expect([String(reason), await nameAt(url)]).to.deep.equal(["chat", "farcall"]);
  });
});
