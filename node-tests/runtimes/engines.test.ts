// The tests of the server and the transports, on the oldest and newest Node that `engines` admits, and on Bun and Deno.
import { readFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect } from "chai";
import { INSTALL_TIMEOUT, run } from "../support/package.js";
import { projectRoot } from "../support/processes.js";
import { installRuntimes, nodes, programs } from "./programs.js";

const readJson = (path: string) => JSON.parse(readFileSync(join(projectRoot, path), "utf8"));

/** These test a bundler, nginx or workerd, and the runtime that starts those makes no difference. */
const OTHER_PROGRAMS = /bundles|nginx|workerd/;
const files = ["server", "transports"]
  .flatMap((folder) =>
    readdirSync(join(projectRoot, "node-tests", folder)).map((name) => `node-tests/${folder}/${name}`),
  )
  .filter((file) => file.endsWith(".test.ts") && !OTHER_PROGRAMS.test(file));

/** Deno does not read the `paths` of tsconfig.json. */
function importMap() {
  const paths = Object.entries<string[]>(readJson("tsconfig.json").compilerOptions.paths);
  const imports = Object.fromEntries(
    paths.map(([name, [path]]) => [name, pathToFileURL(join(projectRoot, path)).href]),
  );
  return `data:application/json,${encodeURIComponent(JSON.stringify({ imports }))}`;
}

interface Runtime {
  command: string[];
  withoutFiles?: RegExp;
  withoutTitles?: string[];
}

/** These runtimes have other TLS errors than OpenSSL's, so the message of a failure lacks that advice. */
const TLS_ADVICE = "has a client without a good certificate told so";

const runtimes: Record<string, Runtime> = {
  ...Object.fromEntries(
    Object.entries(nodes).map(([name, program]) => [name, { command: [program, "--import=tsx", "--expose-gc"] }]),
  ),
  Bun: {
    command: [programs.bun, "--no-install"],
    // Bun replaces ws with its own module, which has no raw socket. farcall neither compresses nor reads frames there.
    withoutFiles: /compression|deflate-blocks|later-ws|short-frames|direct-reads|tracing/,
    withoutTitles: [TLS_ADVICE, "thousands of fragments of one byte", "the latest of several pings"],
  },
  Deno: {
    command: [
      programs.deno,
      "run",
      "--no-config",
      "--no-lock",
      "--node-modules-dir=manual",
      "--unstable-sloppy-imports",
      `--import-map=${importMap()}`,
      "--allow-net=127.0.0.1,localhost",
      ...["read", "write", "env", "sys", "run"].map((permission) => `--allow-${permission}`),
      "--v8-flags=--expose-gc",
    ],
    // farcall reads a client's socket directly only in Node.
    withoutFiles: /direct-reads|tracing/,
    withoutTitles: [
      TLS_ADVICE,
      "is not blamed for an address without TLS",
      "is what both ends of a connection do",
      // Deno's parser keeps all of them.
      "if Node has dropped some of its headers",
    ],
  },
};

describe("the tests of the server and the transports", function () {
  this.timeout(INSTALL_TIMEOUT);
  before(installRuntimes);

  it("run on the oldest Node of each range in engines", async () => {
    const versions = await Promise.all(Object.values(nodes).map((program) => run(projectRoot, program, "--version")));
    const oldest = readJson("package.json").engines.node.match(/\d+\.\d+/g);
    expect(versions).to.include.members(oldest.map((version) => `v${version}.0\n`));
  });

  for (const [name, { command, withoutFiles, withoutTitles = [] }] of Object.entries(runtimes)) {
    it(`pass on ${name}`, async () => {
      const [program, ...flags] = command;
      const chosen = files.filter((file) => !withoutFiles?.test(file));
      const script = "node-tests/runtimes/run-tests.mjs";
      expect(await run(projectRoot, program, ...flags, script, JSON.stringify(withoutTitles), ...chosen)).to.match(
        /\d{2,} passing/,
      );
    });
  }
});
