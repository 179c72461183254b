// Builds dist/, or the folder given. There is one ES module for each source file, so that all entry points share one
// core and bundlers can drop what a program does not use.
import { execFileSync } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { build } from "esbuild";

process.chdir(import.meta.dirname);
const outdir = process.argv[2] ?? "dist";
rmSync(outdir, { recursive: true, force: true });

// Later targets leave `using` and decorators in the output, which Node 20 cannot parse.
const shared = { format: "esm", target: "es2022", sourcemap: true, logLevel: "warning" };
await build({ ...shared, entryPoints: ["src/**/*.ts"], outdir, sourcesContent: false });

// One file, for pages that have no bundler. The `imports` of package.json choose the page's codec and socket.
await build({
  ...shared,
  entryPoints: ["src/index.ts"],
  outfile: join(outdir, "farcall.min.js"),
  bundle: true,
  minify: true,
});

const manifest = createRequire(import.meta.url).resolve("typescript/package.json");
const tsc = join(dirname(manifest), JSON.parse(readFileSync(manifest, "utf8")).bin.tsc);
execFileSync(process.execPath, [tsc, "-p", "tsconfig.build.json", "--outDir", outdir], { stdio: "inherit" });
