import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect } from "chai";
import { build, type Plugin } from "esbuild";
import { temporaryFolder } from "../fixtures/stubs/serve-files.js";
import { afterTest } from "../support/clean-up.js";
import { projectRoot } from "../support/processes.js";
import { RawPeer } from "../support/raw-peer.js";
import { startServer } from "../support/connections.js";
import { rejection } from "../support/waiting.js";

/** A copy of the library, as a release that speaks this range of versions would be. */
async function release(oldest: number, newest: number) {
  const folder = temporaryFolder();
  symlinkSync(join(projectRoot, "node_modules"), join(folder, "node_modules"), "junction");
  const versions: Plugin = {
    name: "versions",
    setup: (plugin) =>
      plugin.onLoad({ filter: /link.protocol\.ts$/ }, ({ path }) => ({
        loader: "ts",
        contents: readFileSync(path, "utf8")
          .replace(/OLDEST_VERSION = \d+/, `OLDEST_VERSION = ${oldest}`)
          .replace(/NEWEST_VERSION = \d+/, `NEWEST_VERSION = ${newest}`),
      })),
  };
  const outfile = join(folder, "farcall.mjs");
  const contents = `export * from "./src/index.ts"; export { RMIServer } from "./src/server/index.ts";`;
  const options = { bundle: true, format: "esm", platform: "node", target: "es2022", packages: "external" } as const;
  await build({ ...options, stdin: { contents, resolveDir: projectRoot }, plugins: [versions], outfile });
  return import(pathToFileURL(outfile).href);
}

async function serveWith(library: any, options: object = {}) {
  const server = await new library.RMIServer({ root: { add: (a: number, b: number) => a + b }, ...options }).start();
  afterTest(() => server.closeWait());
  return server;
}

describe("protocol versions", () => {
  it("are agreed as the highest that both know, whichever end is newer", async () => {
    const [older, newer] = await Promise.all([release(1, 3), release(2, 5)]);
    for (const [near, far] of [
      [newer, older],
      [older, newer],
    ]) {
      const told: number[] = [];
      const server = await serveWith(far, { connectionOptions: (_, version) => void told.push(version) });
      await using client = await near.connect(server.url);
      expect([client.protocolVersion, server.connections[0].protocolVersion, ...told]).to.deep.equal([3, 3, 3]);
      expect(await client.root.add(1, 2)).to.equal(3);
    }
    const [left, right] = older.memoryTransportPair();
    const ends = await Promise.all([older.connect(left), newer.connect(right)]);
    expect(ends.map((end) => end.protocolVersion)).to.deep.equal([3, 3]);
    await ends[0].closeWait();
  });

  it("give a clear refusal, before any hook, when none is in common", async () => {
    const [older, newer] = await Promise.all([release(1, 2), release(4, 5)]);
    const expectRefusal = async (connecting: Promise<unknown>) => {
      const error = await rejection(connecting);
      expect(error.code).to.equal("RMI_CONNECTION_REFUSED");
      expect(error.message).to.include("No protocol version in common").and.include("1 to 2").and.include("4 to 5");
    };
    for (const [near, far] of [
      [newer, older],
      [older, newer],
    ]) {
      const server = await serveWith(far, { validateSocket: () => expect.fail("A hook ran") });
      await expectRefusal(near.connect(server.url));
      expect(await near.pingServer(server.url)).to.equal(false);
    }
    const [left, right] = older.memoryTransportPair();
    await Promise.all([older.connect(left), newer.connect(right)].map(expectRefusal));
  });

  it("let a newer client's greeting have fields and limits that this server does not know", async () => {
    const peer = await RawPeer.open((await startServer({ root: { add: (a, b) => a + b } })).url);
    peer.hello({ future: [1], limits: { maxFuture: 1 } }, 1, 9);
    expect((await peer.control(1))[1]).to.equal(1);
    expect((await peer.call("", "add", 1, 2)).value).to.equal(3);
  });
});
