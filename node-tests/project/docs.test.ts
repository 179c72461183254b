// The examples in the README and in docs/ are tests; support/examples.ts gives their rules.
import { existsSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { expect } from "chai";
import * as farcall from "farcall";
import * as farcallHost from "farcall/host";
import * as farcallNats from "farcall/nats";
import * as farcallServer from "farcall/server";
import * as farcallTasks from "farcall/tasks";
import { afterTest } from "../support/clean-up.js";
import { runCompiler } from "../support/compiler.js";
import { examplesOf, onFreePorts, pagesIn, runExamples, writeExamples } from "../support/examples.js";
import { projectRoot } from "../support/processes.js";

const pages = pagesIn(projectRoot);
const textOf = (page: string) => readFileSync(join(projectRoot, page), "utf8");

function createProject() {
  const folder = mkdtempSync(join(tmpdir(), "farcall-docs-"));
  afterTest(() => rmSync(folder, { recursive: true }));
  symlinkSync(join(projectRoot, "node_modules"), join(folder, "node_modules"), "junction");
  writeFileSync(join(folder, "package.json"), JSON.stringify({ type: "module" }));
  const tsconfig = { extends: join(projectRoot, "tsconfig.json"), compilerOptions: { noUnusedLocals: false } };
  writeFileSync(
    join(folder, "tsconfig.json"),
    JSON.stringify({ ...tsconfig, include: [".", join(projectRoot, "src")] }),
  );
  writeFileSync(join(folder, "check.json"), JSON.stringify({ ...tsconfig, include: ["."] }));
  return folder;
}

describe("the examples in", function () {
  this.timeout(180_000);
  for (const page of pages.filter((name) => examplesOf(projectRoot, name).length > 0)) {
    it(page, async () => {
      const folder = createProject();
      const examples = await onFreePorts(examplesOf(projectRoot, page));
      writeExamples(folder, examples);
      expect(await runCompiler(["-p", "check.json"], folder)).to.deep.equal([]);
      await runExamples(folder, examples, (name) => ["--import=tsx", `${name}.ts`]);
    });
  }
});

describe("the API reference", () => {
  it("names every export", () => {
    const names = [farcall, farcallHost, farcallServer, farcallNats, farcallTasks].flatMap((entry) =>
      Object.keys(entry),
    );
    expect(names.filter((name) => !new RegExp(`\\b${name}\\b`).test(textOf("docs/reference/api.md")))).to.deep.equal(
      [],
    );
  });
});

describe("links between pages", () => {
  const anchorsOf = (page: string) =>
    [...textOf(page).matchAll(/^#+ (.*)$/gm)].map(([, heading]) =>
      heading
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );

  it("all lead somewhere", () => {
    const broken = pages.flatMap((page) =>
      [...textOf(page).matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)\s]*))?\)/g)]
        .filter(([, path, anchor]) => {
          const target = path ? join(dirname(page), path) : page;
          return !existsSync(join(projectRoot, target)) || (anchor && !anchorsOf(target).includes(anchor));
        })
        .map(([link]) => `${page}: ${link}`),
    );
    expect(broken).to.deep.equal([]);
  });
});
