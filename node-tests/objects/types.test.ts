import { mkdtemp, readdir, rm, symlink, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "chai";
import { compile, runCompiler } from "../support/compiler.js";
import { projectRoot } from "../support/processes.js";

const fixtures = join(projectRoot, "node-tests/fixtures/types");

describe("Remote<T>", () => {
  let directory: string;
  let errors: string[];
  let files: string[];

  /** Against the declarations as they are published, which lack the members marked internal. */
  const check = (paths: string[], options: object = {}) =>
    compile(paths, { paths: { farcall: [join(directory, "index.d.ts")] }, ...options });

  before(async () => {
    directory = await mkdtemp(join(tmpdir(), "farcall-types-"));
    await writeFile(join(directory, "package.json"), `{ "type": "module" }`);
    await symlink(join(projectRoot, "node_modules"), join(directory, "node_modules"), "junction");
    await runCompiler(["--project", "tsconfig.build.json", "--noCheck", "--outDir", directory]);
    files = (await readdir(fixtures)).map((name) => join(fixtures, name));
    errors = await check(files, { declaration: true });
  });

  after(() => rm(directory, { recursive: true }));

  for (const [name, claim] of Object.entries({
    methods: "has methods only, with results as promises, and works with `using`",
    results: "keeps the types of values, and makes proxies of references at any depth",
    "node-values": "knows what Buffers and Node's streams arrive as",
    recursion: "takes recursive types without depth errors",
    arguments: "takes callbacks, live values and proxies that go home, and refuses what would not work",
    generics: "keeps overloads, and type parameters where it can",
    namespaces: "has namespaces, in pipelines and stubs too",
    stubs: "makes a stub's proxy assignable to its class",
    exported: "can be named in a user's declarations",
  })) {
    it(claim, () => {
      expect(files).to.include(join(fixtures, `${name}.ts`));
      expect(errors.filter((error) => error.includes(`types/${name}.ts(`))).to.deep.equal([]);
    });
  }

  it("has no errors anywhere else", () => {
    expect(errors).to.deep.equal([]);
  });

  it("holds in a Node project without the DOM's types", async () => {
    expect(await check(files, { lib: ["es2022"] })).to.deep.equal([]);
  });

  it("holds in a browser project without Node's types, under exactOptionalPropertyTypes", async () => {
    const portable = files.filter((file) => !file.endsWith("node-values.ts"));
    const options = { lib: ["es2022", "dom"], types: [], exactOptionalPropertyTypes: true };
    expect(await check(portable, options)).to.deep.equal([]);
  });

  it("is checked by assertions that can fail", async () => {
    const wrong = join(directory, "wrong.ts");
    const lines = [
      `import { expectType, some } from ${JSON.stringify(join(fixtures, "expect.js"))};`,
      "expectType(some<any>()).is<number>();",
      "expectType(some<never>()).is<number>();",
      "expectType(some<{ a?: 1 }>()).is<{}>();",
    ];
    await writeFile(wrong, lines.join("\n"));
    expect((await check([wrong])).map((error) => /wrong\.ts\((\d)/.exec(error)?.[1])).to.deep.equal(["2", "3", "4"]);
  });
});
