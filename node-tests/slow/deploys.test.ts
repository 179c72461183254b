// Two real servers behind a round-robin nginx, with clients in Node and in Chromium.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect } from "chai";
import * as farcall from "farcall";
import { openPage, servePage } from "../../browser-tests/support/pages.js";
import { startEditing } from "../fixtures/deploys/client.mjs";
import { afterTest } from "../support/clean-up.js";
import { unusedPort } from "../support/mistakes.js";
import { startNginx } from "../support/nginx.js";
import { until } from "../support/waiting.js";

const RESTARTS = 20;
const fixture = (name: string) => fileURLToPath(new URL(`../fixtures/deploys/${name}`, import.meta.url));

async function startServer(port: number, file: string) {
  const child = spawn(process.execPath, [fixture("server.mjs"), `${port}`, file], {
    stdio: ["ignore", "pipe", "inherit"],
  });
  const exited = once(child, "exit");
  const stop = (signal: NodeJS.Signals) => (child.kill(signal), exited);
  afterTest(() => stop("SIGKILL"));
  await once(child.stdout, "data");
  return { port, pid: child.pid, stop };
}

async function inChromium(url: string) {
  const site = await servePage({ "/client.js": readFileSync(fixture("client.mjs"), "utf8") });
  const page = await openPage(site.url);
  await page.evaluate(`import("/client.js").then(async (module) => {
    globalThis.client = await module.startEditing(farcall, ${JSON.stringify(url)}, "page");
  })`);
  return new Proxy({} as any, {
    get: (_, name: string) => (name === "then" ? undefined : () => page.evaluate(`client.${name}()`)),
  });
}

async function restartUnderLoad(signal: NodeJS.Signals) {
  const folder = mkdtempSync(join(tmpdir(), "farcall-deploys-"));
  afterTest(() => rmSync(folder, { recursive: true }));
  const file = join(folder, "edits");
  writeFileSync(file, "");
  const servers = [await startServer(await unusedPort(), file)];
  servers.push(await startServer(await unusedPort(), file));
  const upstream = `upstream pair { ${servers.map(({ port }) => `server 127.0.0.1:${port} max_fails=0;`).join(" ")} }`;
  const { url } = await startNginx(await unusedPort(), "pair", { upstream });
  const clients = [await startEditing(farcall, url, "node"), await inChromium(url)];
  const allWhole = () =>
    until(async () => {
      const homes = await Promise.all(clients.map((client) => client.home()));
      return homes.every((home) => servers.some(({ pid }) => pid === home));
    });

  for (let restart = 0; restart < RESTARTS; restart++) {
    await allWhole();
    const [server] = servers.splice(0, 1);
    await server.stop(signal);
    servers.push(await startServer(server.port, file));
  }
  await allWhole();

  await Promise.all(clients.map((client) => client.stopEditing()));
  const lines = readFileSync(file, "utf8").split("\n").slice(0, -1);
  const stored = lines.map((line) => line.split(" ")[0]);
  expect(new Set(stored).size, "edits that ran once").to.equal(stored.length);
  const results: any[] = [];
  for (const client of clients) {
    await until(async () => (await client.eventCount()) >= stored.length);
    const seen = await client.finish();
    const missing = new Set(seen.done);
    for (const text of stored) missing.delete(text);
    expect([...missing]).to.deep.equal([]);
    expect(seen.events.join()).to.equal(stored.join());
    expect(seen.sessions).to.be.at.least(RESTARTS - 1);
    results.push(seen);
  }
  return results;
}

describe("two servers behind nginx, with no sticky routing", function () {
  this.timeout(600_000);

  it(`fail no call and run none twice through ${RESTARTS} rolling restarts`, async () => {
    for (const { failed } of await restartUnderLoad("SIGTERM")) expect(failed).to.deep.equal([]);
  });

  it(`fail no idempotent call and run none twice when they are killed ${RESTARTS} times`, async () => {
    for (const { failed } of await restartUnderLoad("SIGKILL")) {
      expect(failed).not.to.have.length(0);
      expect(failed.filter(({ text, outcome }) => text.includes("idempotent") || outcome !== "unknown")).to.deep.equal(
        [],
      );
    }
  });
});
