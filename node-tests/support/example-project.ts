// A temporary project in which the manual's examples are checked and run against src/, with one folder for each page.
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { availableParallelism, tmpdir } from "node:os";
import { join } from "node:path";
import { build } from "esbuild";
import { runCompiler } from "./compiler.js";
import { examplesOf, onFreePorts, runExamples, writeExamples, writeScripts } from "./examples.js";
import { projectRoot } from "./processes.js";

const tsconfig = join(projectRoot, "tsconfig.json");

/** The source file of each entry point, by the name under which programs import it. */
export const entryPoints: Record<string, string> = Object.fromEntries(
  Object.entries<string[]>(JSON.parse(readFileSync(tsconfig, "utf8")).compilerOptions.paths).map(([name, [path]]) => [
    name,
    join(projectRoot, path),
  ]),
);

/** The project is itself a package named farcall, so its examples can import the entry points by their real names. */
async function buildLibrary(folder: string) {
  const exports = { ".": "./farcall.js", "./*": "./farcall/*.js" };
  writeFileSync(join(folder, "package.json"), JSON.stringify({ name: "farcall", type: "module", exports }));
  // With `splitting`, the entry points share one core, as they do in the real package.
  await build({
    entryPoints,
    outdir: folder,
    bundle: true,
    splitting: true,
    packages: "external",
    platform: "node",
    format: "esm",
    target: "es2022",
    logLevel: "silent",
  });
}

function typeCheck(folder: string) {
  const config = { extends: tsconfig, compilerOptions: { noUnusedLocals: false }, include: ["."] };
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(config));
  return runCompiler(["-p", "."], folder);
}

async function runPage(folder: string, page: string) {
  const examples = await onFreePorts(examplesOf(projectRoot, page));
  await writeScripts(join(folder, page), examples);
  await runExamples(join(folder, page), examples);
}

/**
 * Type-checks the examples of all the pages in one run of the compiler, and runs those of several pages at a time.
 * Returns the problems of each page. A type error outside the pages, as in src/, is a problem of every page.
 */
export async function checkExamples(pages: string[], shouldRun = (_page: string) => true) {
  const folder = mkdtempSync(join(tmpdir(), "farcall-docs-"));
  const problems = new Map(pages.map((page) => [page, [] as string[]]));
  try {
    symlinkSync(join(projectRoot, "node_modules"), join(folder, "node_modules"), "junction");
    for (const page of pages) {
      mkdirSync(join(folder, page), { recursive: true });
      writeExamples(join(folder, page), examplesOf(projectRoot, page));
    }
    await buildLibrary(folder);

    const waiting = pages.filter(shouldRun);
    const runWaitingPages = async () => {
      for (let page; (page = waiting.shift());)
        await runPage(folder, page).catch((error) => problems.get(page)!.push(error.message));
    };
    const runners = Array.from({ length: availableParallelism() + 1 }, runWaitingPages);
    const [typeErrors] = await Promise.all([typeCheck(folder), ...runners]);
    for (const error of typeErrors) {
      const source = pages.find((page) => error.startsWith(`${page}/`));
      for (const page of source ? [source] : pages) problems.get(page)!.push(error);
    }
    return problems;
  } finally {
    rmSync(folder, { recursive: true });
  }
}
