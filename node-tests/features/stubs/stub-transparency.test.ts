import { Files } from "../../fixtures/stubs/files.js";
import { DiskFiles } from "../../fixtures/stubs/disk-files.js";
import { filesSuite, outliveServer } from "../../fixtures/stubs/files-suite.js";
import { serveFiles, temporaryFolder } from "../../fixtures/stubs/serve-files.js";
import { overSocket, startClient } from "../../support/connections.js";

describe("a file system behind a stub class", () => {
  describe("as the local object", () => {
    for (const [title, check] of Object.entries(filesSuite)) it(title, () => check(new DiskFiles(temporaryFolder())));
  });

  describe("as a proxy", () => {
    for (const [title, check] of Object.entries(filesSuite)) {
      it(title, async () => check((await overSocket(new DiskFiles(temporaryFolder()), {}, { stub: Files })).api));
    }

    for (const reconnect of [false, { resumeWindow: 200 }] as const) {
      it(`rethrows or runs the default when the server is killed mid-call, ${reconnect ? "with" : "without"} resume`, async () => {
        const server = await serveFiles();
        const { root } = await startClient(server.url, { stub: Files, reconnect });
        await Promise.all([outliveServer(root), server.killWhenStuck(3)]);
      });
    }
  });
});
