import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { expect } from "chai";
import { httpBatch } from "farcall";
import { openPage } from "../../browser-tests/support/pages.js";
import { afterTest } from "../support/clean-up.js";
import { INSTALL_TIMEOUT, node } from "../support/package.js";
import { rejection } from "../support/waiting.js";
import { startShop } from "./shop.js";
import { installed, tool } from "./support.js";

const next = tool("next/dist/bin/next");

describe("a Next.js app", function () {
  this.timeout(INSTALL_TIMEOUT);
  let folder: string;
  before(async () => {
    folder = await installed("next");
    await node(folder, next, "build");
  });

  async function start() {
    const { server } = await startShop();
    const child = spawn(process.execPath, [next, "start", "--hostname=127.0.0.1", "--port=0"], {
      cwd: folder,
      env: { ...process.env, NO_COLOR: "1", SHOP_URL: server.url },
      stdio: ["ignore", "pipe", "inherit"],
    });
    const exited = once(child, "close");
    afterTest(() => (child.kill("SIGKILL"), exited));
    for await (const line of createInterface(child.stdout)) {
      const [url] = /http:\/\/127\.0\.0\.1:\d+/.exec(line) ?? [];
      if (url) return { url, server };
    }
    throw new Error("next start ended without an address");
  }

  const readers = {
    "a server component": async (url) => JSON.parse((await (await openPage(`${url}/server`)).textContent("output"))!),
    "a route handler": async (url) => (await fetch(`${url}/route`)).json(),
  };
  const names = Object.keys(readers);
  for (const [first, second] of [names, names.toReversed()]) {
    it(`calls from ${first}, and then from ${second} with its own copy of farcall, over one connection`, async () => {
      const { url, server } = await start();
      const expected = { motto: "all day", isProxy: true, metadata: { user: "ada" }, timesOut: true, isSoldOut: true };
      expect(await readers[first](url)).to.deep.equal({ ...expected, copies: 1 });
      expect(await readers[second](url)).to.deep.equal({ ...expected, copies: 2 });
      expect(server.connections).to.have.length(1);
    });
  }

  it("serves HTTP batches from a route, with the hooks", async () => {
    const { url } = await start();
    const api = httpBatch<any>(`${url}/batch`, { auth: "key-of-ada" });
    expect(await api.greet(api.account().name())).to.equal("Hello, ada");
    const stranger = httpBatch<any>(`${url}/batch`, { auth: "guess" });
    expect((await rejection(stranger.greet("you"))).code).to.equal("RMI_CONNECTION_REFUSED");
  });

  it("renders a client component without a call, which it then makes from the page", async () => {
    const { url, server } = await start();
    expect(await (await fetch(`${url}/client`)).text()).to.include("<output>reconnecting,loading,</output>");
    expect(server.statistics.calls).to.equal(0);
    await (await openPage(`${url}/client#${server.url}`)).getByText("open,all day,2").waitFor();
  });
});
