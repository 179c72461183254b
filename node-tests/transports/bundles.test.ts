import { execFile } from "node:child_process";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { expect } from "chai";
import { build, type BuildOptions } from "esbuild";
import { startServer } from "../support/connections.js";
import { installNeighbours, neighbour } from "../support/neighbours.js";
import { projectRoot } from "../support/processes.js";

const client = `
  import { connect } from "./src/index.ts";
  connect(process.argv[2]).then(async (connection) => {
    console.log([await connection.root.add(1, 2), globalThis.opened].join(" "));
    connection.close();
  });`;
const countGlobalSockets = `
  globalThis.opened = 0;
  globalThis.WebSocket = class extends WebSocket { counted = globalThis.opened++ };`;

describe("an application whose isomorphic-ws is bound to ws 7", () => {
  before(installNeighbours);

  const cases: [string, BuildOptions, number][] = [
    ["uses our own ws in Node", { platform: "node" }, 0],
    ["uses the global WebSocket in a page", { platform: "browser" }, 1],
    ["uses it with only the browser condition, for Node", { platform: "node", conditions: ["browser"] }, 1],
    ["uses it with only the browser condition, for any engine", { platform: "neutral", conditions: ["browser"] }, 1],
  ];
  for (const [title, options, globalSockets] of cases) {
    it(title, async () => {
      const { url } = await startServer({ root: { add: (a, b) => a + b } });
      const { outputFiles } = await build({
        ...options,
        stdin: { contents: client, resolveDir: projectRoot },
        alias: { "isomorphic-ws": dirname(neighbour.resolve("isomorphic-ws")) },
        banner: { js: countGlobalSockets },
        tsconfig: join(projectRoot, "tsconfig.json"),
        external: ["*.node", "bufferutil", "cbor-extract"],
        bundle: true,
        format: "cjs",
        target: "es2022",
        write: false,
      });
      const running = promisify(execFile)(process.execPath, ["--experimental-websocket", "-", url], {
        cwd: projectRoot,
      });
      running.child.stdin!.end(outputFiles[0].text);
      expect((await running).stdout).to.equal(`3 ${globalSockets}\n`);
    });
  }
});
