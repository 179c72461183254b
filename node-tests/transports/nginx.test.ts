import { expect } from "chai";
import { connect } from "farcall";
import { startClient, startServer } from "../support/connections.js";
import { unusedPort } from "../support/mistakes.js";
import { documented, findNginx, startNginx } from "../support/nginx.js";
import { INSTALL_TIMEOUT } from "../support/package.js";
import { deferred, nextEvent, rejection } from "../support/waiting.js";

describe("behind nginx", () => {
  before(function () {
    this.timeout(INSTALL_TIMEOUT);
    findNginx();
  });

  it("the manual's settings carry large calls and the client's address, and a call outlives a restart", async () => {
    const gate = deferred();
    const server = await startServer({
      path: "/rpc",
      root: { same: (value) => value, wait: () => gate.promise },
      authenticate: (_credentials, request) => request.headers["x-real-ip"],
    });
    const port = await unusedPort();
    const nginx = await startNginx(port, server.port);
    const client = await startClient(nginx.url, { headers: { "x-real-ip": "forged" } });
    expect(server.connections[0].identity).to.equal("127.0.0.1");
    const waiting = client.root.wait();
    expect(await client.root.same(new Uint8Array(5_000_000))).to.have.length(5_000_000);

    await Promise.all([nextEvent(client, "state", (state) => state === "reconnecting"), nginx.kill()]);
    gate.resolve("kept");
    await startNginx(port, server.port);
    expect(await waiting).to.equal("kept");
  });

  it("a proxy that does not pass WebSockets gets advice", async () => {
    const server = await startServer();
    const { url } = await startNginx(await unusedPort(), server.port, {
      location: documented.replace(/.*Upgrade.*/, ""),
    });
    expect((await rejection(connect(url))).message).to.include("let the proxy pass WebSockets");
  });

  it("a proxy whose server is not running gets advice", async () => {
    const { url } = await startNginx(await unusedPort(), await unusedPort());
    expect((await rejection(connect(url))).message)
      .to.include("502")
      .and.include("running");
  });
});
