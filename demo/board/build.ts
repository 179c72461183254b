// Builds dist/, or the folder given: the server in one file, and the page beside it. Nothing else need be deployed.
import { join, resolve } from "node:path";
import { build } from "esbuild";

const outdir = resolve(process.argv[2] ?? join(import.meta.dirname, "dist"));
const shared = { absWorkingDir: import.meta.dirname, bundle: true, format: "esm", target: "es2022" } as const;

await build({
  ...shared,
  entryPoints: ["server/main.ts"],
  outfile: join(outdir, "server.mjs"),
  platform: "node",
  // pg asks for this only if it is told to use its native driver.
  external: ["pg-native"],
  // ws and pg are CommonJS, and require Node's modules.
  banner: {
    js: 'import { createRequire as requireFrom } from "node:module"; const require = requireFrom(import.meta.url);',
  },
});

await build({
  ...shared,
  entryPoints: ["page/index.html", "page/main.tsx", "page/style.css"],
  outdir: join(outdir, "page"),
  loader: { ".html": "copy" },
  minify: true,
});
