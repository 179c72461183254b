import { once } from "node:events";
import { createServer } from "node:http";
import { connect, type AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { expect } from "chai";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { until } from "../support/waiting.js";

const root = { name: () => "farcall" };
const h2c = "POST /echo HTTP/1.1\r\nHost:a\r\nConnection:Upgrade\r\nUpgrade:h2c\r\n";
const webSocket =
  "GET /rpc HTTP/1.1\r\nHost:a\r\nConnection:Upgrade\r\nUpgrade:websocket\r\n" +
  "Sec-WebSocket-Version:13\r\nSec-WebSocket-Key:AAAAAAAAAAAAAAAAAAAAAA==\r\n";
const bodies = {
  "a stated length": ["Content-Length:4\r\n\r\n", "body"],
  chunks: ["Transfer-Encoding:chunked\r\n\r\n", "4\r\nbody\r\n0\r\n\r\n"],
};

async function sharedServer() {
  const httpServer = createServer(async (request, response) => response.end(`got ${await text(request)}.`));
  await once(httpServer.listen(0, "127.0.0.1"), "listening");
  afterTest(() => httpServer.close());
  const server = await startServer({ httpServer, path: "/rpc", root });
  return { httpServer, server, port: (httpServer.address() as AddressInfo).port };
}

/** Sends the parts in separate packets. A whole connection is made between them, so the server has read the earlier. */
async function send({ port, url }: { port: number; url: string }, ...parts: string[]) {
  const socket = connect({ port, host: "127.0.0.1", noDelay: true }).on("error", () => {});
  afterTest(() => socket.destroy());
  let answer = "";
  socket.on("data", (data) => (answer += data.toString("latin1")));
  for (const part of parts) {
    await new Promise((resolve) => socket.write(part, resolve));
    expect(await (await startClient(url)).root.name()).to.equal("farcall");
  }
  return () => answer;
}

for (const [kind, [header, body]] of Object.entries(bodies)) {
  describe(`an offer to upgrade, with a body that has ${kind}`, () => {
    const timings = {
      "with the head": (head: string) => [head + header + body],
      later: (head: string) => [head + header, body],
    };
    for (const [when, parts] of Object.entries(timings)) {
      it(`reaches a shared server's own route if the body comes ${when}`, async () => {
        const answer = await send((await sharedServer()).server, ...parts(h2c));
        await until(() => answer().includes("got body."), undefined, 10_000);
      });

      it(`is answered by farcall's own server if the body comes ${when}`, async () => {
        const answer = await send(await startServer({ root }), ...parts(h2c));
        await until(() => answer().startsWith("HTTP/1.1 426"), undefined, 10_000);
      });

      it(`leaves the server running if it asks for a WebSocket and the body comes ${when}`, async () => {
        const answer = await send((await sharedServer()).server, ...parts(webSocket));
        await until(() => /^HTTP\/1.1 (101|400)/.test(answer()), undefined, 10_000);
      });
    }
  });
}

describe("an offer to upgrade to another protocol", () => {
  it("reaches the program's own upgrade listener, before and after farcall has left the server", async () => {
    const { httpServer, server, port } = await sharedServer();
    httpServer.on("upgrade", (request, socket) => {
      if (request.headers.upgrade === "h2c") socket.end("HTTP/1.1 101 Switching Protocols\r\n\r\n");
    });
    const ask = async () => {
      const socket = connect(port, "127.0.0.1");
      afterTest(() => socket.destroy());
      socket.write(`${h2c}\r\n`);
      return String((await once(socket, "data"))[0]);
    };
    expect(await ask()).to.include(" 101 ");
    await server.closeWait();
    expect(await ask()).to.include(" 101 ");
  });
});
