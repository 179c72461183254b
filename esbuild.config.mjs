// Builds dist/, or the folder given. There is one ES module for each source file, so that bundlers can drop what a
// program does not use. In each of the builds, all entry points share one core.
import { execFileSync } from "node:child_process";
import { readFileSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, posix, resolve } from "node:path";
import { build } from "esbuild";
import { rollup } from "rollup";

process.chdir(import.meta.dirname);
const { exports, imports } = JSON.parse(readFileSync("package.json", "utf8"));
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

await Promise.all([buildForNode(), buildCommonJs(join(outdir, "cjs"))]);

const manifest = createRequire(import.meta.url).resolve("typescript/package.json");
const tsc = join(dirname(manifest), JSON.parse(readFileSync(manifest, "utf8")).bin.tsc);
execFileSync(process.execPath, [tsc, "-p", "tsconfig.build.json", "--outDir", outdir], { stdio: "inherit" });

/**
 * Joins the modules into a few files for Node, which spends time and heap on each module that it loads. Rollup does this
 * because it keeps the names of classes, and keeps `const`, which V8 can fold. esbuild does neither. This build has
 * Node's `#codec` and `#socket`, so the `exports` lead the conditions that want others to the separate modules.
 */
async function buildForNode() {
  const built = (path) => resolve(outdir, posix.relative("dist", path));
  const entries = Object.values(exports).filter(({ node }) => node);
  const input = Object.fromEntries(
    entries.map(({ node, module }) => [posix.relative("dist", node.import), built(module)]),
  );
  // The command must share the core with the module that it serves, so it replaces its own modules.
  input["cli/main.js"] = built("dist/cli/main.js");
  const bundle = await rollup({
    input,
    external: (name) => /^[@a-z]/.test(name) && !name.endsWith(".js"),
    plugins: [
      {
        name: "built-modules",
        resolveId: (name) => imports[name] && built(imports[name].default),
        load: (path) => ({ code: readFileSync(path, "utf8"), map: readFileSync(`${path}.map`, "utf8") }),
      },
    ],
    // "use client" is for bundlers, which get the other build.
    onLog: (level, log, handle) => log.code === "MODULE_LEVEL_DIRECTIVE" || handle(level, log),
  });
  rmSync(built("dist/cli"), { recursive: true });
  await bundle.write({
    dir: outdir,
    entryFileNames: "[name]",
    chunkFileNames: "node/shared/[hash].js",
    minifyInternalExports: false,
    hoistTransitiveImports: false,
    sourcemap: true,
    sourcemapExcludeSources: true,
  });
}

/**
 * For Jest, whose own `require` cannot load ES modules. The `exports` of package.json lead every loader that can to
 * ES modules, so that `require` and `import` share one core.
 */
async function buildCommonJs(folder) {
  const renamed = (path) => (path === "ws" ? "#ws" : path.replace(/^(\..*)\.js$/, "$1.cjs"));
  const keepImports = {
    name: "keep-imports",
    setup(plugin) {
      // The browser's side of isomorphic-ws is an ES module, and so is taken in.
      plugin.onResolve({ filter: /./ }, ({ kind, path }) =>
        kind === "entry-point" || path.startsWith("isomorphic-ws/")
          ? undefined
          : { path: renamed(path), external: true },
      );
    },
  };
  await build({
    ...shared,
    entryPoints: readdirSync("src", { recursive: true })
      .filter((path) => path.endsWith(".ts") && !path.startsWith("cli"))
      .map((path) => join("src", path)),
    outdir: folder,
    sourcemap: false,
    format: "cjs",
    outExtension: { ".js": ".cjs" },
    supported: { "dynamic-import": false },
    bundle: true,
    plugins: [keepImports],
  });

  // One set of declarations serves both formats, so that a class is the same type in each.
  for (const { types } of Object.values(exports)) {
    if (!types?.require) continue;
    const source = posix.relative(posix.dirname(types.require), types.default).replace(/\.d\.ts$/, ".js");
    writeFileSync(join(folder, posix.relative("dist/cjs", types.require)), `export * from "${source}";\n`);
  }

  // Under jsdom, Jest asks for the `browser` side of every package, and that of ws only throws. A test may start a server.
  const nodeSideOfWs = `module.exports = require(require.resolve("ws/package.json").replace(/package\\.json$/, "index.js"));\n`;
  writeFileSync(join(folder, "ws.cjs"), nodeSideOfWs);
}
