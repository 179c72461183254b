import { readFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect } from "chai";
import { build } from "esbuild";
import { INSTALL_TIMEOUT, app, installApp, node, repository } from "../node-tests/support/package.js";
import { startInApp, tools, withTools } from "../node-tests/support/package.js";
import { openPage, servePage } from "./support/pages.js";

const html = `<!doctype html><title>app</title><link rel="icon" href="/icon"><output></output>
<script type="module" src="/app.js"></script>`;

/** Opens a page that runs `script` against the app's own server. */
async function openApp(folder: string, script: string, files: Record<string, string> = {}) {
  const site = await servePage({ "/": html, "/app.js": script, ...files });
  const server = await startInApp(folder, process.execPath, "server.js");
  return { server, page: await openPage(`${site.url}#${server.url}`) };
}

async function bundle(folder: string, entry: string) {
  const { outputFiles } = await build({
    entryPoints: [join(folder, entry)],
    bundle: true,
    format: "esm",
    write: false,
  });
  return outputFiles[0].text;
}

async function expectExample({ page }: { page: Awaited<ReturnType<typeof openPage>> }) {
  expect(await page.locator("output:not(:empty)").textContent()).to.equal("3 2 1970");
}

describe("the installed package in a page", function () {
  this.timeout(INSTALL_TIMEOUT);
  let folder: string;
  before(async () => (folder = await app()));

  it("runs the example, bundled by esbuild", async () => {
    await expectExample(await openApp(folder, await bundle(folder, "page.ts")));
  });

  it("runs the example, built by Vite", async () => {
    await node(folder, join(await tools(), "vite/bin/vite.js"), "build", "--sourcemap");
    const read = (suffix: string) => {
      const assets = join(folder, "dist/assets");
      return readFileSync(
        join(
          assets,
          readdirSync(assets).find((name) => name.endsWith(suffix))!,
        ),
        "utf8",
      );
    };
    expect(JSON.parse(read(".js.map")).sources.join())
      .to.include("dist/values/page-codec.js")
      .and.not.match(/cbor-x|reflect-metadata/);
    await expectExample(await openApp(folder, read(".js")));
  });

  it("runs the example from Vite's development server", async () => {
    const [site, server] = await Promise.all([
      startInApp(folder, process.execPath, "vite-dev.mjs"),
      startInApp(folder, process.execPath, "server.js"),
    ]);
    await expectExample({ page: await openPage(`${site.url}#${server.url}`) });
  });

  it("runs the example on the ready-made bundle, with no bundler", async () => {
    const path = await node(folder, "--print", `require.resolve("farcall/browser")`);
    const opened = await openApp(folder, readFileSync(join(folder, "page.ts"), "utf8").replace("!.", "."), {
      "/example.js": readFileSync(join(folder, "example.js"), "utf8").replace('"farcall"', '"/farcall.min.js"'),
      "/farcall.min.js": readFileSync(path.trim(), "utf8"),
    });
    await expectExample(opened);
  });

  for (const framework of ["react", "vue"]) {
    it(`keeps proxies in ${framework}'s state, which calls nothing of its own accord`, async () => {
      const { page } = await openApp(folder, await bundle(folder, `${framework}.js`));
      await page.getByText("count 0").click();
      await page.getByText("count 1").click();
      await page.getByText("count 2").waitFor();
      const calls: object = await page.evaluate("callsMade()");
      expect(Object.keys(calls).map((name) => name.split(".").at(-1))).to.have.members(["counter", "next"]);
    });
  }
});

describe("the package from a git URL", function () {
  this.timeout(INSTALL_TIMEOUT);

  it("installs, type-checks, and runs in Node and in a page", async () => {
    const fromGit = await withTools(await installApp("git", `git+${pathToFileURL(await repository()).href}`));
    const opened = await openApp(fromGit, await bundle(fromGit, "page.ts"));
    await expectExample(opened);
    expect(await node(fromGit, "client.js", opened.server.url)).to.equal("3 2 1970\n");
    expect(await opened.server.stop()).to.equal(0);
  });
});
