import { once } from "node:events";
import { createServer, type Server } from "node:http";
import { createServer as createSecureServer } from "node:https";
import { expect } from "chai";
import { connect, RMIConfigurationError, RMIConnectionRefusedError, RMIIOFailureError } from "farcall";
import { RMIServer, type RMIServerOptions } from "farcall/server";
import WebSocket, { WebSocketServer } from "ws";
import { selfSigned } from "../support/certificate.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { deferred, rejection, until } from "../support/waiting.js";

async function listen<T extends Server>(httpServer: T) {
  await once(httpServer.listen(0, "127.0.0.1"), "listening");
  afterTest(() => httpServer.close().closeAllConnections());
  return httpServer;
}

const textAt = async (port: number) => (await fetch(`http://127.0.0.1:${port}/`)).text();
const named = (name: string) => ({ name: () => name });
const nameAt = async (url: string, options = {}) => (await startClient(url, options)).root.name();

describe("RMIServer", () => {
  it("listens on loopback, on a free port, and tells a plain request what it is", async () => {
    const server = await startServer({ root: named("own") });
    expect(server.url).to.equal(`ws://127.0.0.1:${server.port}`);
    expect(await nameAt(`${server.url}/any/path`)).to.equal("own");
    expect(await textAt(server.port)).to.include("farcall");
  });

  it("shares a root object among its clients, or makes one for each", async () => {
    const counter = () => {
      let count = 0;
      return { next: () => ++count };
    };
    for (const [root, counts] of [
      [counter(), [1, 2]],
      [counter, [1, 1]],
    ] as const) {
      const { url } = await startServer({ root });
      const next = async () => (await startClient(url)).root.next();
      expect([await next(), await next()]).to.deep.equal(counts);
    }
  });

  it("starts once, and says what to do about a port in use", async () => {
    const server = await startServer();
    expect(await rejection(server.start())).to.be.instanceOf(RMIConfigurationError);
    const error = await rejection(new RMIServer({ port: server.port }).start());
    expect(error).to.be.instanceOf(RMIIOFailureError).with.property("message").that.includes("`port`");
  });

  it("lists its connections, and lets their calls finish when it closes", async () => {
    const [started, gate] = [deferred(), deferred()];
    let closings = 0;
    const root = { slow: () => (started.resolve(), gate.promise) };
    const server = await startServer({ root, closeTimeout: 30_000, onClose: () => closings++ });
    const options = { closeTimeout: 30_000, reconnect: false as const };
    const [leaving, staying] = [await startClient(server.url, { name: "a" }), await startClient(server.url, options)];
    expect(server.connections.map(({ peer }) => peer.name)).to.deep.equal(["a", ""]);
    await leaving.closeWait();
    await until(() => server.connections.length === 1);

    const call = staying.root.slow();
    await started.promise;
    const closed = server.closeWait();
    await until(() => staying.state === "closing");
    gate.resolve("finished");
    await Promise.all([closed, server.closeWait()]);
    expect([await call, closings, server.connections]).to.deep.equal(["finished", 1, []]);
  });

  describe("on a shared server", () => {
    it("serves its path, beside the pages, and leaves the server running when it closes", async () => {
      const httpServer = await listen(createServer((_request, response) => response.end("page")));
      const server = await startServer({ httpServer, path: "/rpc", root: named("rpc") });
      expect(server.url).to.equal(`ws://127.0.0.1:${server.port}/rpc`);
      expect([await nameAt(`${server.url}?query=1`), await textAt(server.port)]).to.deep.equal(["rpc", "page"]);
      expect(await nameAt(server.url.replace("ws", "http"))).to.equal("rpc");
      expect((await rejection(connect(`${server.url}/more`))).message).to.include("404");
      await server.closeWait();
      expect([await textAt(server.port), httpServer.listenerCount("upgrade")]).to.deep.equal(["page", 0]);
    });

    it("may start before that listens", async () => {
      const httpServer = createServer();
      const server = await startServer({ httpServer, root: named("early") });
      await listen(httpServer);
      expect(await nameAt(server.url)).to.equal("early");
    });

    it("lives beside other RMIServers, each on a path of its own", async () => {
      const httpServer = await listen(createServer());
      const [a, b] = await Promise.all(
        ["a", "b"].map((name) => startServer({ httpServer, path: `/${name}`, root: named(name) })),
      );
      expect([await nameAt(a.url), await nameAt(b.url)]).to.deep.equal(["a", "b"]);
      expect(await rejection(startServer({ httpServer, path: "/a" }))).to.be.instanceOf(RMIConfigurationError);
      await a.closeWait();
      expect(await nameAt(b.url)).to.equal("b");
      expect(await rejection(connect(a.url))).to.be.instanceOf(RMIIOFailureError);
    });

    it("leaves other paths to another WebSocket library", async () => {
      const httpServer = await listen(createServer());
      const server = await startServer({ httpServer, path: "/rpc", root: named("rpc") });
      const other = new WebSocketServer({ noServer: true });
      httpServer.on("upgrade", (request, raw, head) => {
        if (request.url === "/chat") other.handleUpgrade(request, raw, head, (socket) => socket.close(1000, "chat"));
      });
      const [, reason] = await once(new WebSocket(server.url.replace("/rpc", "/chat")), "close");
      expect([String(reason), await nameAt(server.url)]).to.deep.equal(["chat", "rpc"]);
    });

    it("serves HTTPS to a client that trusts the certificate, and to no other", async () => {
      const { cert, key } = selfSigned();
      const httpServer = await listen(createSecureServer({ cert, key }));
      const server = await startServer({ httpServer, path: "/rpc", root: { echo: (value) => value } });
      expect(server.url).to.match(/^wss:/);
      const { root: api } = await startClient(server.url, { tls: { ca: cert } });
      expect(await api.echo(new Uint8Array(300_000))).to.have.length(300_000);
      const error = await rejection(connect(server.url));
      expect(error)
        .to.be.instanceOf(RMIIOFailureError)
        .with.property("message")
        .that.matches(/self.signed/);
    });
  });

  describe("origins", () => {
    /** Those of the origins that get in. Each of the others must learn why not. */
    async function admitted(options: RMIServerOptions, origins: (string | undefined)[]) {
      let roots = 0;
      const { url } = await startServer({ ...options, root: () => ({ roots: ++roots }) });
      const result: unknown[] = [];
      for (const origin of origins) {
        await startClient(url, { headers: origin === undefined ? {} : { origin } }).then(
          () => result.push(origin),
          (error) => {
            expect(error).to.be.instanceOf(RMIConnectionRefusedError);
            expect(error.message).to.include(origin).and.include("`origins`");
          },
        );
      }
      expect(roots).to.equal(result.length);
      return result;
    }

    it("by default admit only pages on loopback, and clients that are no pages", async () => {
      const local = [
        undefined,
        "http://localhost:5173",
        "https://127.0.0.1",
        "http://[::1]:80",
        "http://app.localhost",
      ];
      const foreign = ["https://example.com", "http://localhost.example.com", "http://127.0.0.1.example.com"];
      const odd = ["http://localhost@example.com", "http://notlocalhost", "null", "file://", "ftp://localhost"];
      expect(await admitted({}, [...local, ...foreign, ...odd])).to.deep.equal(local);
    });

    it("as a list admit exactly those, in place of loopback", async () => {
      const listed = [undefined, "https://example.com"];
      const others = ["http://example.com", "https://example.com:8443", "https://a.example.com", "http://localhost"];
      expect(await admitted({ origins: ["https://Example.com/"] }, [...listed, ...others])).to.deep.equal(listed);
    });

    it('admit all with "*", and with a test those for which it returns true', async () => {
      const origins = ["https://a.example", "https://b.example"];
      expect(await admitted({ origins: "*" }, origins)).to.deep.equal(origins);
      expect(await admitted({ origins: (origin) => origin === origins[1] }, origins)).to.deep.equal([origins[1]]);
      expect(await admitted({ origins: (async () => false) as any }, origins)).to.deep.equal([]);
    });

    it("refuse an entry that could never match", () => {
      for (const entry of ["example.com", "https://*.example.com"]) {
        expect(() => new RMIServer({ origins: [entry] })).to.throw(RMIConfigurationError, entry);
      }
    });
  });
});
