import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { DiskFiles } from "../node-tests/fixtures/stubs/disk-files.js";
import { filesSuite } from "../node-tests/fixtures/stubs/files-suite.js";
import { serveFiles, temporaryFolder } from "../node-tests/fixtures/stubs/serve-files.js";
import { startServer } from "../node-tests/support/connections.js";
import { openPage, servePage } from "./support/pages.js";

declare global {
  var stubSuite: any;
  var remoteFiles: any;
}

describe("a file system behind a stub class, as a proxy in a page", () => {
  let script: string;

  before(async () => {
    const { outputFiles } = await build({
      entryPoints: [fileURLToPath(new URL("../node-tests/fixtures/stubs/files-page.ts", import.meta.url))],
      bundle: true,
      minify: true,
      write: false,
      format: "esm",
      target: "es2022",
      alias: { farcall: "/farcall.js" },
      external: ["/farcall.js"],
    });
    script = outputFiles[0].text;
  });

  async function pageConnectedTo(url: string) {
    const page = await openPage((await servePage({ "/suite.js": script })).url);
    await page.evaluate(
      async ([address, path]) => {
        globalThis.stubSuite = await import(path);
        globalThis.remoteFiles = (
          await farcall.connect(address, { stub: stubSuite.Files, reconnect: { resumeWindow: 200 } })
        ).root;
      },
      [url, "/suite.js"],
    );
    return page;
  }

  for (const title of Object.keys(filesSuite)) {
    it(title, async () => {
      const server = await startServer({ root: new DiskFiles(temporaryFolder()) });
      const page = await pageConnectedTo(server.url);
      await page.evaluate((name) => stubSuite.filesSuite[name](remoteFiles), title);
    });
  }

  it("rethrows or runs the default when the server is killed mid-call", async () => {
    const server = await serveFiles();
    const page = await pageConnectedTo(server.url);
    await Promise.all([page.evaluate(() => stubSuite.outliveServer(remoteFiles)), server.killWhenStuck(3)]);
  });
});
