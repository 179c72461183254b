import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { createServer, type ServerOptions } from "node:https";
import type { TLSSocket } from "node:tls";
import { expect } from "chai";
import { RMIConnectionRefusedError, RMIIOFailureError, connect, pingServer } from "farcall";
import { selfSigned } from "../support/certificate.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { rejection } from "../support/waiting.js";

describe("a server that asks for client certificates", () => {
  const [own, trusted, stranger] = [selfSigned(), selfSigned(), selfSigned()];
  const ca = own.cert;

  async function serve(options: ServerOptions = {}) {
    const httpServer = createServer({ ...own, ca: trusted.cert, requestCert: true, ...options });
    await once(httpServer.listen(0, "127.0.0.1"), "listening");
    afterTest(() => httpServer.close().closeAllConnections());
    const server = await startServer({
      httpServer,
      path: "/rmi",
      authenticate(_credentials, request) {
        const socket = request.socket as TLSSocket;
        if (!socket.authorized) throw new Error("no trusted certificate");
        return socket.getPeerCertificate().fingerprint256;
      },
      root: ({ identity }) => ({ who: () => identity, echo: (value: unknown) => value }),
    });
    return server.url;
  }

  it("takes a client's identity from its certificate", async () => {
    const url = await serve();
    const tls = { ca, ...trusted };
    const { root } = await startClient(url, { tls });
    expect(url).to.match(/^wss:/);
    expect(await root.who()).to.equal(new X509Certificate(trusted.cert).fingerprint256);
    expect(await root.echo(new Uint8Array(3_000_000))).to.have.length(3_000_000);
    expect(await pingServer(url, { tls })).to.equal(true);
  });

  it("is not reached without a trusted one", async () => {
    const [strict, lenient] = [await serve(), await serve({ rejectUnauthorized: false })];
    for (const tls of [{ ca }, { ca, ...stranger }]) {
      expect(await rejection(connect(strict, { tls }))).to.be.instanceOf(RMIIOFailureError);
      expect(await pingServer(strict, { tls })).to.equal(false);
      expect(await rejection(connect(lenient, { tls }))).to.be.instanceOf(RMIConnectionRefusedError);
    }
  });

  it("is not trusted by a client that does not know it", async () => {
    const error = await rejection(connect(await serve(), { tls: trusted }));
    expect(error).to.be.instanceOf(RMIIOFailureError);
    expect(error.message).to.include("certificate").and.include("`tls: { ca }`");
  });

  it("is not blamed for an address without TLS, or with another name", async () => {
    const url = await serve();
    expect((await rejection(connect(url.replace("wss:", "ws:")))).message).to.include("needs wss://");
    const misnamed = await rejection(connect(url, { tls: { ca, ...trusted, servername: "other.test" } }));
    expect(misnamed.message).to.include("not valid for that address");
  });

  it("is refused with the client's own error, whatever its code is", async () => {
    const checkServerIdentity = () => Object.assign(new Error("not the pinned key"), { code: 42 });
    const error = await rejection(connect(await serve(), { tls: { ca, ...trusted, checkServerIdentity } }));
    expect(error.message).to.include("not the pinned key");
  });

  for (const maxVersion of ["TLSv1.2", "TLSv1.3"] as const) {
    it(`has a client without a good certificate told so, on ${maxVersion}`, async () => {
      const url = await serve();
      for (const identity of [{}, stranger]) {
        const error = await rejection(connect(url, { tls: { ca, maxVersion, ...identity } }));
        expect(error.message).to.include("`tls: { cert, key }`");
      }
    });
  }
});
