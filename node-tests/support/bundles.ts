import { join } from "node:path";
import { build, type BuildOptions } from "esbuild";
import { projectRoot } from "./processes.js";

/** The source as one minified file, as an application's bundler would make it. By default it is a page's. */
export async function bundleFarcall(options: BuildOptions = {}) {
  const { outputFiles } = await build({
    entryPoints: options.stdin ? undefined : [join(projectRoot, "src/index.ts")],
    format: "esm",
    target: "es2022",
    bundle: true,
    minify: true,
    ...options,
    write: false,
  });
  return outputFiles[0].text;
}
