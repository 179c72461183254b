// The checks of checks.ts against the installed package, with each runtime as the client and as the server.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "chai";
import { build } from "esbuild";
import { servePage } from "../../browser-tests/support/pages.js";
import { launchChromium, launchFirefox } from "../../scripts/browsers.mjs";
import { launchWebKit } from "../../scripts/webkit.mjs";
import { afterTest, cleanUp } from "../support/clean-up.js";
import { startClient } from "../support/connections.js";
import { INSTALL_TIMEOUT, app, run, startInApp } from "../support/package.js";
import { RawPeer } from "../support/raw-peer.js";
import { Relay } from "../support/relay.js";
import { checks, type Addresses } from "./checks.js";
import { installRuntimes, nodes, programs } from "./programs.js";

const here = import.meta.dirname;

const ownNode = `Node ${process.versions.node}`;
const runtimes: Record<string, [program: string, ...flags: string[]]> = {
  [ownNode]: [process.execPath, "--expose-gc"],
  "Node 22": [programs.node22, "--expose-gc"],
  "Node 24": [programs.node24, "--expose-gc"],
  "Node 22.3": [nodes["Node 22.3"], "--expose-gc"],
  "Node 26": [nodes["Node 26"], "--expose-gc"],
  Bun: [programs.bun, "--no-install"],
  Deno: [programs.deno, "run", "--allow-net=127.0.0.1", "--allow-env", "--v8-flags=--expose-gc"],
};
/** Each server's runtime and module. */
const servers: Record<string, [runtime: string, module: string]> = {
  ...Object.fromEntries(Object.keys(runtimes).map((name) => [name, [name, "server"]])),
  "Bun.serve": ["Bun", "bun"],
  "Deno.serve": ["Deno", "deno"],
  "Hono on Bun": ["Bun", "hono"],
  "Hono on Deno": ["Deno", "hono"],
};
const browsers = { Chromium: launchChromium, Firefox: launchFirefox };

let folder: string;

function startServer(name: string) {
  const [runtime, module] = servers[name];
  return startInApp(folder, ...runtimes[runtime], `checks/${module}.js`);
}

function serveChecks() {
  const files = {
    "/main.js": readFileSync(join(folder, "checks/page.js"), "utf8").replaceAll('from "farcall"', 'from "/farcall.js"'),
    "/farcall.js": readFileSync(join(folder, "node_modules/farcall/dist/farcall.min.js"), "utf8"),
  };
  return servePage(files, "; connect-src ws://127.0.0.1:* http://127.0.0.1:*");
}

async function runInWebKit(_client: string, addresses: Addresses) {
  const webkit = await launchWebKit({ timeout: INSTALL_TIMEOUT });
  afterTest(() => webkit.close());
  await webkit.goto((await serveChecks()).url);
  return webkit.evaluate((given) => {
    // WebKit has no gc(), but large buffers bring a collection about.
    Object.assign(globalThis, { gc: () => new ArrayBuffer(2 ** 27) });
    return (globalThis as any).runChecks(given);
  }, addresses);
}

async function runInPage(client: string, addresses: Addresses) {
  const browser = await browsers[client]();
  afterTest(() => browser.close());
  const site = await serveChecks();
  const page = await browser.newPage();
  await page.exposeFunction("gc", () => page.requestGC());
  await page.goto(site.url);
  return page.evaluate(`runChecks(${JSON.stringify(addresses)})`);
}

async function runInProcess(client: string, addresses: Addresses) {
  return JSON.parse(await run(folder, ...runtimes[client], "checks/client.js", JSON.stringify(addresses)));
}

function describePair(client: string, server: string) {
  describe(`${client} calling ${server}`, () => {
    let results: Record<string, string | null>;
    let exitCode: number;
    before(async () => {
      const { url, stop } = await startServer(server);
      const relay = await Relay.to(Number(new URL(url).port));
      relay.cutAfter = () => 20_000;
      const runIn = client === "WebKit" ? runInWebKit : client in browsers ? runInPage : runInProcess;
      results = await runIn(client, { url, flakyUrl: `${relay.url}/rpc` });
      exitCode = await stop();
    });
    after(cleanUp);
    for (const name of Object.keys(checks)) it(name, () => void expect(results[name], results[name]!).to.equal(null));
    it("the server ends by itself", () => void expect(exitCode).to.equal(0));
  });
}

describe("other runtimes", function () {
  this.timeout(INSTALL_TIMEOUT);
  before(async () => {
    await installRuntimes();
    folder = await app();
    await build({
      entryPoints: ["client", "page", "server", "bun", "deno", "hono"].map((name) => join(here, `${name}.ts`)),
      outdir: join(folder, "checks"),
      external: ["farcall"],
      tsconfigRaw: {},
      target: "es2022",
      format: "esm",
      bundle: true,
    });
  });

  for (const client of [...Object.keys(runtimes), ...Object.keys(browsers), "WebKit"]) describePair(client, ownNode);
  for (const server of Object.keys(servers).filter((name) => name !== ownNode)) {
    describePair(ownNode, server);

    it(`a bad frame closes only its own socket on ${server}`, async () => {
      const { url } = await startServer(server);
      const bystander = await startClient(url, { reconnect: false });
      for (const frame of ["text", Buffer.alloc(0), Buffer.from([0x83, 0]), Buffer.alloc(4_000_000)]) {
        for (const peer of [await RawPeer.open(url), await RawPeer.connect(url)]) {
          peer.socket.send(frame);
          await peer.closed;
        }
      }
      expect(await bystander.root.add(1)).to.equal(1);
    });
  }
});
