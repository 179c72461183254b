import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect } from "chai";
import { currentPackage } from "../fixtures/release/current-package.js";
import { compareDeclarations } from "../fixtures/release/declarations.js";
import { node } from "../support/package.js";
import { projectRoot } from "../support/processes.js";
import { allCheckouts } from "../support/release.js";

const manifest = JSON.parse(readFileSync(join(projectRoot, "package.json"), "utf8"));

const NESTED_OPTION = /^type \w+Options\.\w+\.\w+$/;

/** For the entry points that export no type of options. */
const NESTED = { "farcall/react": /^type RemoteState\.loading=true$/, "farcall/testing": /^connectForTest\(1\)\.\w+/ };

/** The exports of a module, each with its type. Loaded by plain Node, as users load it. */
async function valuesOf(url: string): Promise<string[]> {
  const list = `Object.entries(await import(process.argv[1])).map(([name, value]) => name + ": " + typeof value)`;
  return JSON.parse(await node(projectRoot, "--input-type=module", "-e", `console.log(JSON.stringify(${list}))`, url));
}

for (const { name, root, manifest: releasedManifest, urlOf } of allCheckouts()) {
  describe(`the current package, compared with ${name},`, () => {
    it("has every released entry point and program", () => {
      expect(manifest.exports).to.include.keys(Object.keys(releasedManifest.exports));
      expect(manifest.bin).to.include.keys(Object.keys(releasedManifest.bin));
    });

    for (const [entry, { types }] of Object.entries<any>(releasedManifest.exports)) {
      if (!types) continue;
      const specifier = entry.replace(".", "farcall");
      const { default: code, types: declarations } = manifest.exports[entry];

      it(`exports every released value of ${specifier}`, async () => {
        const urls = [urlOf(specifier), pathToFileURL(join(currentPackage(), code)).href];
        const [before, now] = await Promise.all(urls.map(valuesOf));
        expect(before).to.not.be.empty;
        expect(before.filter((value) => !now.includes(value))).to.deep.equal([]);
      });

      it(`declares every released export, member and option of ${specifier}`, () => {
        const current = join(currentPackage(), declarations.default ?? declarations);
        const { kept, lost } = compareDeclarations(join(root, types.default ?? types), current);
        expect(lost).to.deep.equal([]);
        // This shows that the comparison went below the exports themselves.
        expect(kept.filter((path) => (NESTED[specifier] ?? NESTED_OPTION).test(path))).to.not.be.empty;
      });
    }
  });
}
