import { createHash, randomBytes } from "node:crypto";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "chai";
import { build, type Plugin } from "esbuild";
import { host } from "../node-tests/fixtures/calls/host.js";
import { Service } from "../node-tests/fixtures/calls/service.js";
import { Stage } from "../node-tests/fixtures/calls/stage.js";
import { suites } from "../node-tests/fixtures/calls/suites.js";
import { afterTest } from "../node-tests/support/clean-up.js";
import { startServer } from "../node-tests/support/connections.js";
import { projectRoot } from "../node-tests/support/processes.js";
import { browser, openPage, servePage } from "./support/pages.js";

const inPage: Plugin = {
  name: "in-page",
  setup(bundler) {
    bundler.onResolve({ filter: /^farcall$/ }, () => ({ path: "/farcall.js", external: true }));
    bundler.onResolve({ filter: /^node:timers/ }, ({ path }) => ({ path, namespace: "timers" }));
    bundler.onLoad({ filter: /./, namespace: "timers" }, () => ({
      contents: `const wait = (ms) => new Promise((done) => setTimeout(done, ms)); export { wait as setTimeout, wait as setImmediate };`,
    }));
  },
};

describe("live values, call options and pipelining in a browser", function () {
  // Each test here is a whole suite.
  this.timeout(300_000);
  let script: string;
  before(async () => {
    const entryPoints = [join(projectRoot, "node-tests/fixtures/calls/page.ts")];
    const options = { bundle: true, write: false, format: "esm", target: "es2022" } as const;
    script = (await build({ ...options, entryPoints, plugins: [inPage] })).outputFiles[0].text;
    await browser();
  });

  /** A page costs more than most of these tests, so each suite has one, and its failures are gathered. */
  async function runSuite(topic: string, run: (page, name: string) => Promise<unknown>) {
    const page = await openPage((await servePage({ "/suites.js": script })).url, async (blank) => {
      await blank.exposeFunction("gc", () => blank.requestGC());
      await blank.exposeFunction("host", async (options) => (await host(options, new Service())).addresses);
    });
    await page.evaluate(`import("/suites.js").then(() => {})`);
    const failures: string[] = [];
    for (const name of Object.keys(suites[topic])) {
      const late = sleep(45_000, undefined, { ref: false }).then(() => expect.fail("It did not end"));
      await Promise.race([run(page, name), late]).catch((error) => failures.push(`${name}: ${error.stack}`));
      await page.evaluate("hangUp()");
    }
    expect(failures.join("\n\n")).to.equal("");
  }

  for (const topic of Object.keys(suites)) {
    it(`${topic}, from the page to Node`, () =>
      runSuite(topic, (page, name) => page.evaluate((names) => globalThis.runAsCaller(...names), [topic, name])));

    it(`${topic}, from Node to the page`, () =>
      runSuite(topic, (page, name) =>
        suites[topic][name](async (options) => {
          const { server, direct, network, addresses } = await host(options);
          await page.evaluate((args) => globalThis.dialAsCallee(...args), [addresses, options]);
          return new Stage(server.connections[0], direct.connections[0].root, network);
        }),
      ));
  }

  it("uploads a chosen File that is larger than maxMessageBytes", async () => {
    const buffer = randomBytes(5_000_000);
    const folder = await mkdtemp(join(tmpdir(), "farcall-upload-"));
    afterTest(() => rm(folder, { recursive: true }));
    await writeFile(join(folder, "holiday.png"), buffer);
    const hash = (bytes) => createHash("sha256").update(bytes).digest("hex");
    const upload = async (file: File) => [file.name, file.type, hash(new Uint8Array(await file.arrayBuffer()))];
    const server = await startServer({ root: { upload }, limits: { maxMessageBytes: 1_000_000 } });
    const page = await openPage();
    await page.evaluate(() => document.body.append(Object.assign(document.createElement("input"), { type: "file" })));
    await page.setInputFiles("input", join(folder, "holiday.png"));
    const answer = await page.evaluate(async (url) => {
      const { root } = await farcall.connect(url);
      return root.upload(document.querySelector("input")!.files![0]);
    }, server.url);
    expect(answer).to.deep.equal(["holiday.png", "image/png", hash(buffer)]);
  });
});
