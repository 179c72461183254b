import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "chai";
import { connect } from "farcall";
import { findOrInstall } from "../../scripts/system-package.mjs";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { unusedPort } from "../support/mistakes.js";
import { INSTALL_TIMEOUT } from "../support/package.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

const manual = readFileSync(new URL("../../docs/deployment.md", import.meta.url), "utf8");
const documented = /^```nginx\n(.*?)^```$/ms.exec(manual)![1];

describe("behind nginx", () => {
  let program: string;
  before(function () {
    this.timeout(INSTALL_TIMEOUT);
    program = findOrInstall({ commands: ["nginx"], setting: "NGINX_PATH", aptPackage: "nginx" });
  });

  async function startNginx(port: number, target: number, location = documented) {
    const folder = mkdtempSync(join(tmpdir(), "farcall-nginx-"));
    const paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${kind};`);
    writeFileSync(
      join(folder, "nginx.conf"),
      `daemon off; master_process off; pid nginx.pid; error_log stderr crit; events {}
      http {
        access_log off; ${paths.join(" ")}
        server { listen 127.0.0.1:${port}; ${location.replace("8456", String(target))} }
      }`,
    );
    const child = spawn(program, ["-p", folder, "-c", "nginx.conf", "-e", "stderr"], { stdio: "inherit" });
    const exited = once(child, "exit");
    const kill = () => (child.kill("SIGKILL"), exited);
    afterTest(() => kill().then(() => rmSync(folder, { recursive: true })));
    await until(() => fetch(`http://127.0.0.1:${port}/`).then(Boolean, () => false));
    return { kill, url: `ws://127.0.0.1:${port}/rpc` };
  }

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
    const { url } = await startNginx(await unusedPort(), server.port, documented.replace(/.*Upgrade.*/, ""));
    expect((await rejection(connect(url))).message).to.include("let the proxy pass WebSockets");
  });

  it("a proxy whose server is not running gets advice", async () => {
    const { url } = await startNginx(await unusedPort(), await unusedPort());
    expect((await rejection(connect(url))).message)
      .to.include("502")
      .and.include("running");
  });
});
