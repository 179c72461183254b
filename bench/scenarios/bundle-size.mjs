// What each library adds to a page: bundled and minified by esbuild, then gzipped.
import { gzipSync } from "node:zlib";
import { build } from "esbuild";

const FARCALL = "../../dist/index.js";

const imports = {
  "farcall/core: `connect`": `export { connect } from "../../dist/core.js"`,
  "farcall/core: `connect` and `streams`": `export { connect, streams } from "../../dist/core.js"`,
  "farcall: `connect`": `export { connect } from "${FARCALL}"`,
  "farcall: `connect` and stub decorators": `export { connect, RMIStub, RMIRedirect, RMIExceptionRethrow } from "${FARCALL}"`,
  "farcall: everything": `export * from "${FARCALL}"`,
  "Cap'n Web": `export { newWebSocketRpcSession } from "capnweb"`,
  "socket.io-client": `export { io } from "socket.io-client"`,
};

export default async function run() {
  const rows = [];
  for (const [name, contents] of Object.entries(imports)) {
    const stdin = { contents, resolveDir: import.meta.dirname };
    const { outputFiles } = await build({ stdin, bundle: true, minify: true, format: "esm", write: false });
    rows.push([name, gzipSync(outputFiles[0].contents, { level: 9 }).length]);
  }
  return { title: "Size in a page", columns: ["Import", "Bytes, minified and gzipped"], rows };
}
