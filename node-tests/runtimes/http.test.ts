// HTTP batches and plain JSON on the runtimes whose servers and async contexts differ from Node's.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "chai";
import { build } from "esbuild";
import { afterTest } from "../support/clean-up.js";
import { INSTALL_TIMEOUT, run } from "../support/package.js";
import { projectRoot } from "../support/processes.js";
import { startWorker } from "../support/workerd.js";
import { installRuntimes, nodes, programs } from "./programs.js";

async function runChecks(program: string, ...flags: string[]) {
  const folder = mkdtempSync(join(tmpdir(), "farcall-http-"));
  afterTest(() => rmSync(folder, { recursive: true }));
  await build({
    entryPoints: [join(import.meta.dirname, "http.ts")],
    outfile: join(folder, "http.mjs"),
    external: ["node:*"],
    target: "es2022",
    format: "esm",
    bundle: true,
  });
  return JSON.parse(await run(folder, program, ...flags, "http.mjs"));
}

const users = ["ann", "bob"].map((name) => [name, name]);
const everywhere = {
  users,
  withNonces: users,
  withOwnFetch: users,
  sharing: [
    ["ann", "bob"],
    ["ann", "bob"],
  ],
  stream: "1\n2\n",
};

describe("HTTP on other runtimes", function () {
  this.timeout(INSTALL_TIMEOUT);
  before(installRuntimes);

  it("keeps users apart on Bun, and lets a call outlast Bun's idle time-out", async () => {
    expect(await runChecks(programs.bun, "--no-install")).to.deep.equal({
      ...everywhere,
      slow: ["slept", '"slept"\n'],
    });
  });

  it("keeps users apart on Deno", async () => {
    expect(await runChecks(programs.deno, "run", "--allow-net=127.0.0.1", "--allow-env")).to.deep.equal(everywhere);
  });

  it("keeps users apart on the newest Node", async () => {
    const mocha = ["node_modules/mocha/bin/mocha.js", "node-tests/host/batch-logins.test.ts"];
    expect(await run(projectRoot, nodes["Node 26"], ...mocha)).to.match(/\d+ passing/);
  });

  it("answers plain JSON in a Worker", async () => {
    const { url, output } = await startWorker();
    const headers = { "content-type": "application/json", "idempotency-key": "1" };
    const post = async (method: string, body: string) =>
      (await fetch(`${url}/worker/${method}`, { method: "POST", headers, body })).json();
    expect([await post("same", '[{"a": "é"}]'), (await post("bytes", "[600000]")).length]).to.deep.equal([
      { a: "é" },
      800_000,
    ]);
    expect(await post("counter", "")).to.include({ status: 500, code: "RMI_TRANSFER" });
    expect((await (await fetch(`${url}/worker/openapi.json`)).json()).paths).to.include.keys("/same");
    expect(output()).to.not.match(/different request|Uncaught/i);
  });
});
