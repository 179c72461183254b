// The app has ws 7 of its own, as many have through another dependency.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "chai";
import { build } from "esbuild";
import { INSTALL_TIMEOUT, devTool, node, run } from "../support/package.js";
import { projectRoot } from "../support/processes.js";
import { installed } from "./support.js";

const PRINTED = "1970\ntrue false RMI_CALL_FORBIDDEN\n";

describe("a server and a client in Node", function () {
  this.timeout(INSTALL_TIMEOUT);
  let folder: string;
  before(async () => {
    folder = await installed("node");
    for (const [name, experimentalDecorators] of [
      ["standard", false],
      ["legacy", true],
    ] as const) {
      await build({
        entryPoints: [join(folder, "example.ts")],
        outfile: join(folder, `${name}.js`),
        target: "es2022",
        tsconfigRaw: { compilerOptions: { experimentalDecorators } },
      });
    }
  });

  it("run in an app that has ws 7", async () => {
    expect(await node(folder, "--print", `require("ws/package.json").version`)).to.match(/^7\./);
    expect(await node(folder, "standard.js")).to.equal(PRINTED);
  });

  for (const flag of ["--import=zone.js/node", "--import=@abraham/reflection", "--frozen-intrinsics"]) {
    it(`run with ${flag}, and either kind of decorator`, async () => {
      for (const program of ["standard.js", "legacy.js"])
        expect(await node(folder, flag, program), program).to.equal(PRINTED);
    });
  }

  it("run from the one file that the manual's esbuild command makes", async () => {
    const manual = readFileSync(join(projectRoot, "docs/how-to/deploy.md"), "utf8");
    const [, flags] = /^npx esbuild server\.ts (.*?)\n```/ms.exec(manual)!;
    await run(folder, "sh", "-c", `"$0" example.ts ${flags}`, devTool("esbuild"));
    const bundle = readFileSync(join(folder, "dist/server.mjs"), "utf8");
    expect(bundle).to.not.match(/^import .* from "(farcall|ws|cbor-x)/m);
    expect(await node(folder, "dist/server.mjs")).to.equal(PRINTED);
  });
});
