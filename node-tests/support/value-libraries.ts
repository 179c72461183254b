// Packages whose values, and whose reactive state, applications send.
import { execFileSync } from "node:child_process";
import { createRequire } from "node:module";
import { join } from "node:path";
import { build } from "esbuild";
import { projectRoot } from "./processes.js";

const folder = join(projectRoot, "node-tests/fixtures/value-libraries");

/** Their `require`. */
export const library = createRequire(join(folder, "package.json"));

/** For mocha's `before`. */
export function installLibraries(this: Mocha.Context) {
  this.timeout(600_000);
  execFileSync(process.execPath, [join(projectRoot, "scripts/install.mjs"), folder]);
}

/** Svelte as a page has it, with a function that puts a value into `$state`. */
export async function loadSvelte() {
  const source = `export * from "svelte/reactivity";
    export function reactive(value) { const state = $state(value); return state; }`;
  const contents = library("svelte/compiler").compileModule(source, { generate: "client" }).js.code;
  const { outputFiles } = await build({
    stdin: { contents, resolveDir: folder },
    bundle: true,
    format: "esm",
    conditions: ["production"],
    write: false,
  });
  return import(`data:text/javascript;base64,${Buffer.from(outputFiles[0].contents).toString("base64")}`);
}
