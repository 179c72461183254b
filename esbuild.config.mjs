// Builds dist/, or the folder given. There is one ES module for each source file, so that all entry points share one
// core and bundlers can drop what a program does not use.
import { execFileSync } from "node:child_process";
import { readFileSync, readdirSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { build } from "esbuild";
import { internalNames } from "./scripts/internal-names.mjs";

process.chdir(import.meta.dirname);
const outdir = process.argv[2] ?? "dist";
rmSync(outdir, { recursive: true, force: true });

const modules = readdirSync("src", { recursive: true })
  .filter((path) => path.endsWith(".ts"))
  .map((path) => path.replaceAll("\\", "/").slice(0, -3));

// Later targets leave `using` and decorators in the output, which Node 20 cannot parse.
const shared = { format: "esm", target: "es2022", sourcemap: true, logLevel: "warning" };
await build({ ...shared, entryPoints: modules.map((name) => `src/${name}.ts`), outdir, sourcesContent: false });

// The same for pages, where bundlers find it by the "browser" condition. The `browser` field names the stand-ins.
const { browser } = JSON.parse(readFileSync("package.json", "utf8"));
// From the modules just built: in TypeScript, esbuild would leave the fields of parameter properties their long names.
const sourceOf = (name) => join(outdir, (browser[`./src/${name}.js`] ?? `./src/${name}.ts`).slice(6, -2) + "js");
const isStandIn = (name) => Object.values(browser).includes(`./src/${name}.ts`);
const LETTERS = "etnrsoialcudhpmfgbyvwkxjqzETNRSOIALCUDHPMFGBYVWKXJQZ";
const shortName = (index) => LETTERS[index % 52] + (index < 52 ? "" : Math.floor(index / 52));
const NODE_ONLY = /^(server|nats|tasks|cli)\/|\/(encoder|plain-frames|short-frames)$/;
const pageModules = modules.filter((name) => !NODE_ONLY.test(name) && !isStandIn(name));
// The names that are used most get the shortest.
const pageSource = pageModules.map((name) => readFileSync(sourceOf(name), "utf8")).join();
const uses = new Map(internalNames.map((name) => [name, pageSource.split(new RegExp(`\\.${name}\\b`)).length]));
const byUse = internalNames.toSorted((a, b) => uses.get(b) - uses.get(a));
await build({
  ...shared,
  entryPoints: pageModules.map((name) => ({ in: sourceOf(name), out: name })),
  outdir: join(outdir, "browser"),
  platform: "neutral",
  sourcesContent: false,
  mangleProps: new RegExp(`^(${internalNames.join("|")})$`),
  // Each file is built by itself, so the short names are fixed here.
  mangleCache: Object.fromEntries(byUse.map((name, index) => [name, shortName(index)])),
});

// One file, for pages that have no bundler.
await build({
  ...shared,
  entryPoints: [join(outdir, "browser/index.js")],
  outfile: join(outdir, "farcall.min.js"),
  nodePaths: ["node_modules"],
  bundle: true,
  minify: true,
});

const manifest = createRequire(import.meta.url).resolve("typescript/package.json");
const tsc = join(dirname(manifest), JSON.parse(readFileSync(manifest, "utf8")).bin.tsc);
execFileSync(process.execPath, [tsc, "-p", "tsconfig.build.json", "--outDir", outdir], { stdio: "inherit" });
