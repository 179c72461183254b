import { randomBytes } from "node:crypto";
import { readFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { compileFunction } from "node:vm";
import { expect } from "chai";
import { build } from "esbuild";
import { afterTest } from "../support/clean-up.js";
import { projectRoot } from "../support/processes.js";

/** farcall, bundled with a ws whose private parts have been changed. */
async function withChangedWs(pattern: RegExp, replacement: string) {
  let changes = 0;
  const { outputFiles } = await build({
    stdin: { contents: 'export * from "farcall"; export * from "farcall/server";', resolveDir: projectRoot },
    bundle: true,
    write: false,
    platform: "node",
    format: "cjs",
    target: "node20",
    external: ["bufferutil", "utf-8-validate"],
    logLevel: "error",
    plugins: [
      {
        name: "change ws",
        setup: ({ onLoad }) =>
          onLoad({ filter: /node_modules\/ws\/lib\// }, async ({ path }) => {
            const source = await readFile(path, "utf8");
            changes += source.match(pattern)?.length ?? 0;
            return { contents: source.replace(pattern, replacement) };
          }),
      },
    ],
  });
  expect(changes).to.be.above(0);
  const module = { exports: {} as typeof import("farcall") & typeof import("farcall/server") };
  compileFunction(outputFiles[0].text, ["module", "require"])(module, createRequire(import.meta.url));
  return module.exports;
}

describe("a later ws", () => {
  for (const [change, pattern, replacement] of [
    ["renames _extensions", /\b_extensions\b/g, "_negotiated"],
    ["renames the parts of its extension", /(?<=\.|^ {2})(params|decompress)\b/gm, "$1Now"],
    ["drops Sender.frame", /(?<=static |Sender\.)frame\(/g, "toFrame("],
    ["renames an option of Sender.frame", /\bopcode\b/g, "frameType"],
    ["renames _receiver", /\b_receiver\b/g, "_parser"],
    ["renames _isServer", /\b_isServer\b/g, "_accepts"],
  ] as const) {
    it(`still carries calls of every size, compressed, if it ${change}`, async () => {
      const { RMIServer, connect } = await withChangedWs(pattern, replacement);
      let bytesWritten = () => 0;
      const server = await new RMIServer({
        root: { echo: (value: unknown) => value },
        compression: true,
        validateSocket: ({ socket }) => void (bytesWritten = () => socket.bytesWritten),
      }).start();
      afterTest(() => server.closeWait());
      const client = await connect<any>(server.url, { compression: true, reconnect: false });
      afterTest(() => client.closeWait());
      for (const size of [1, 700, 3000, 300_000]) {
        const bytes = randomBytes(size);
        expect(bytes.equals(await client.root.echo(bytes))).to.equal(true);
      }
      const [before, text] = [bytesWritten(), "words ".repeat(100_000)];
      expect((await client.root.echo(text)) === text).to.equal(true);
      expect(bytesWritten() - before).to.be.below(text.length / 10);
    });
  }
});
