import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { brotliDecompressSync } from "node:zlib";
import { expect } from "chai";
import { afterTest } from "../support/clean-up.js";
import { startProcess } from "../support/processes.js";

const main = new URL("../../demo/tasks/main.ts", import.meta.url);

describe("the tasks demo", () => {
  it("compresses a folder on two workers, shows its progress and ends", async () => {
    const folder = mkdtempSync(join(tmpdir(), "farcall-tasks-demo-"));
    afterTest(() => rmSync(folder, { recursive: true }));
    mkdirSync(join(folder, "in", "sub folder"), { recursive: true });
    const files = Array.from({ length: 20 }, (_, n) => [
      join("sub folder", `${n}.txt`),
      `line ${n}\n`.repeat(1000 * n),
    ]);
    for (const [path, text] of files) writeFileSync(join(folder, "in", path), text);

    const demo = startProcess(main, [join(folder, "in"), join(folder, "out")]);
    const lines = [await demo.line()];
    while (!lines.at(-1)!.includes("bytes became")) lines.push(await demo.line());
    expect([await demo.exited, demo.stderr()]).to.eql([0, ""]);

    const output = lines.join("\n");
    expect(output).to.match(/^\[\.{40}\] 0%\n.*\[#+\.+\] \d0%\n\[#{40}\] 100%\n/s);
    const shares = Array.from(output.matchAll(/compressed (\d+) files/g), ([, count]) => Number(count));
    expect(shares[0] + shares[1]).to.equal(files.length);
    expect(shares).to.not.include(0);
    for (const [path, text] of files) {
      expect(brotliDecompressSync(readFileSync(join(folder, "out", `${path}.br`))).toString()).to.equal(text);
    }
  });
});
