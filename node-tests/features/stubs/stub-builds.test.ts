import { execFile } from "node:child_process";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect } from "chai";
import { build } from "esbuild";
import { temporaryFolder } from "../../fixtures/stubs/serve-files.js";
import { compile } from "../../support/compiler.js";
import { projectRoot } from "../../support/processes.js";

const PROGRAM = "node-tests/fixtures/stubs/every-decorator";

const expected = {
  instance: true,
  redirects: ["HI!", "by type", "by type and method", "by method", "by function f"],
  cached: [1, 1],
  redeclared: [2, 3],
  forbidden: "RMI_CALL_FORBIDDEN",
  helper: false,
  checked: ["<a>", "RMI_VALIDATION"],
  values: [true, "s", true],
  fallback: "remote",
  subclassedStub: [4, 4, "<b>", "RMI_VALIDATION"],
  subclassedPlain: [true, false],
  proxiedStub: [true, false, "RMI_CALL_FORBIDDEN"],
  statics: "RMI_VALIDATION",
  rethrown: "RMI_RESOURCE_UNAVAILABLE",
  default: "default",
  // The implementation's `checked`, and the stub's `fallback`.
  wrappedRuns: 2,
};

/** Bundles a program with the library, and gives what it prints in a process of its own. */
async function bundleAndRun(entry: string, minify: boolean, experimentalDecorators: boolean) {
  const folder = temporaryFolder();
  symlinkSync(join(projectRoot, "node_modules"), join(folder, "node_modules"), "junction");
  const outfile = join(folder, "program.mjs");
  await build({
    entryPoints: [entry],
    outfile,
    minify,
    bundle: true,
    format: "esm",
    platform: "node",
    target: "es2022",
    packages: "external",
    alias: { farcall: join(projectRoot, "src/index.ts") },
    tsconfigRaw: { compilerOptions: { experimentalDecorators } },
  });
  expect(readFileSync(outfile, "utf8").includes("Implementation"), "class names are kept").to.equal(!minify);
  return JSON.parse((await promisify(execFile)(process.execPath, [outfile])).stdout);
}

for (const decoratorKind of ["standard", "experimental"]) {
  const experimentalDecorators = decoratorKind === "experimental";

  describe(`${decoratorKind} decorators`, () => {
    async function expectToWork(entry: string) {
      for (const minify of [false, true]) {
        expect(await bundleAndRun(entry, minify, experimentalDecorators)).to.deep.equal({ ...expected, decoratorKind });
      }
    }

    it("work when built by esbuild, minified or not", () => expectToWork(join(projectRoot, `${PROGRAM}.ts`)));

    it("work when built by tsc, minified or not", async () => {
      const outDir = temporaryFolder();
      const options = { experimentalDecorators, noEmit: false, outDir, rootDir: projectRoot };
      expect(await compile([`${PROGRAM}.ts`], options)).to.deep.equal([]);
      await expectToWork(join(outDir, `${PROGRAM}.js`));
    });

    it("do not compile with a redirect that does not fit", async () => {
      expect(await compile(["node-tests/fixtures/stubs/redirect-types.ts"], { experimentalDecorators })).to.deep.equal(
        [],
      );
    });
  });
}
