import { resolve } from "node:path";

/** An esbuild plugin. The benchmarks import the build that Node gets, and a page must get the one for bundlers. */
export const pageBuild = {
  name: "page-build",
  setup(bundler) {
    bundler.onResolve({ filter: /\.\.\/dist\/node\// }, ({ path, resolveDir }) => ({
      path: resolve(resolveDir, path.replace("/dist/node/", "/dist/")),
    }));
  },
};
