import { once } from "node:events";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { createServer, type AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "chai";
import { Monitor } from "../../demo/dashboard/shared/monitor.js";
import { afterTest } from "../support/clean-up.js";
import { startClient } from "../support/connections.js";
import { startProcess } from "../support/processes.js";

function start(port: number | string) {
  const temporary = mkdtempSync(join(tmpdir(), "farcall-start-"));
  afterTest(() => rmSync(temporary, { recursive: true }));
  const demo = startProcess(new URL("../../demo/dashboard/main.ts", import.meta.url), [], {
    env: { PORT: `${port}`, TMPDIR: temporary },
  });
  return { ...demo, samples: () => readdirSync(temporary).filter((name) => name.startsWith("farcall")) };
}

async function occupyPort() {
  const holder = createServer().listen(0, "127.0.0.1");
  await once(holder, "listening");
  afterTest(() => holder.close());
  return { holder, port: (holder.address() as AddressInfo).port };
}

describe("starting the dashboard", () => {
  it("serves the page and its objects at PORT, and cleans up on Ctrl+C", async () => {
    const { holder, port } = await occupyPort();
    holder.close();
    const demo = start(port);
    const url = `http://127.0.0.1:${port}/`;
    expect(await demo.line()).to.include(url);

    const page = await fetch(url);
    expect(await page.text()).to.include("<title>farcall dashboard</title>");
    expect(page.headers.get("content-security-policy")).to.include("default-src 'none'").and.not.include("unsafe");
    expect((await fetch(`${url}main.ts`)).status).to.equal(404);

    const { root: monitor } = await startClient(`${url}rmi`, { stub: Monitor, reconnect: false });
    expect((await monitor.about()).pid).to.equal(demo.child.pid);
    expect(monitor.stop).to.equal(undefined);
    const files = await (await startClient(`${url}rmi`, { reconnect: false })).getRemoteContextVariable<any>("files");
    expect((await files.list([])).map(({ name }) => name)).to.include.members(["main.ts", "large.bin", "outside"]);

    expect(demo.samples()).to.have.length(1);
    demo.child.kill("SIGINT");
    expect(await demo.exited).to.equal(0);
    expect(demo.stderr()).to.equal("");
    expect(demo.samples()).to.deep.equal([]);
  });

  it("takes another port if that one is in use", async () => {
    const { port } = await occupyPort();
    const demo = start(port);
    expect(await demo.line()).to.include(`Port ${port} is in use`);
    const url = new URL(/http\S+/.exec(await demo.line())![0]);
    expect(url.port).not.to.equal(`${port}`);
    expect(await (await fetch(url)).text()).to.include("farcall dashboard");
  });

  it("refuses a PORT that is no port, in one line", async () => {
    const demo = start("80a");
    expect(await demo.exited).to.equal(1);
    expect(demo.stderr()).to.equal('PORT must be a number from 0 to 65535, not "80a".\n');
  });
});
