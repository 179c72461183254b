import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "chai";
import { currentPackage } from "../fixtures/release/current-package.js";
import { runCompiler } from "../support/compiler.js";
import {
  examplesOf,
  isProgram,
  onFreePorts,
  pagesIn,
  runExamples,
  writeExamples,
  writeScripts,
} from "../support/examples.js";
import { allCheckouts } from "../support/release.js";

for (const { name: release, root: releaseRoot } of allCheckouts()) {
  const pages = pagesIn(releaseRoot).map((page) => ({ page, examples: examplesOf(releaseRoot, page) }));

  const folderFor = (page: string) => {
    const folder = join(currentPackage(), "examples", release, page.replace(/\.md$/, ""));
    mkdirSync(folder, { recursive: true });
    return folder;
  };

  describe(`the examples of ${release}, with the current package,`, function () {
    this.timeout(180_000);

    it("compile", async () => {
      expect(pages.flatMap(({ examples }) => examples)).to.not.be.empty;
      for (const { page, examples } of pages) writeExamples(folderFor(page), examples);
      const config = {
        extends: join(releaseRoot, "tsconfig.json"),
        // Those paths lead to the released source.
        compilerOptions: { paths: {}, noUnusedLocals: false },
        include: [`examples/${release}`],
      };
      writeFileSync(join(currentPackage(), "examples.json"), JSON.stringify(config));
      expect(await runCompiler(["-p", "examples.json"], currentPackage())).to.deep.equal([]);
    });

    for (const { page, examples } of pages) {
      if (!examples.some((example) => isProgram(example, examples))) continue;
      it(`run: ${page}`, async () => {
        const folder = folderFor(page);
        const local = await onFreePorts(examples);
        await writeScripts(folder, local);
        await runExamples(folder, local);
      });
    }
  });
}
