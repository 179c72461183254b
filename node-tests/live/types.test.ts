import { mkdtemp, rm, symlink, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "chai";
import { afterTest } from "../support/clean-up.js";
import { compile, runCompiler } from "../support/compiler.js";
import { projectRoot } from "../support/processes.js";

describe("the types of live values", () => {
  it("lead from `read` to the follower's state, in the declarations as they are published", async () => {
    const directory = await mkdtemp(join(tmpdir(), "farcall-live-types-"));
    afterTest(() => rm(directory, { recursive: true }));
    await writeFile(join(directory, "package.json"), `{ "type": "module" }`);
    await symlink(join(projectRoot, "node_modules"), join(directory, "node_modules"), "junction");
    await runCompiler(["--project", "tsconfig.build.json", "--noCheck", "--outDir", directory]);
    const paths = { farcall: [join(directory, "index.d.ts")], "farcall/*": [join(directory, "*/index.d.ts")] };
    const options = { paths, declaration: true };
    expect(await compile(["node-tests/fixtures/live/types.ts"], options)).to.deep.equal([]);
  });
});
