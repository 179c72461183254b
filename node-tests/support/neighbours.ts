// Packages that applications have beside farcall, and that the project itself does not depend on.
import { execFileSync } from "node:child_process";
import { createRequire } from "node:module";
import { join } from "node:path";
import { projectRoot } from "./processes.js";

const folder = join(projectRoot, "node-tests/fixtures/neighbours");

/** Their `require`. */
export const neighbour = createRequire(join(folder, "package.json"));

/** For mocha's `before`. */
export function installNeighbours(this: Mocha.Context) {
  this.timeout(600_000);
  execFileSync(process.execPath, [join(projectRoot, "scripts/install.mjs"), folder]);
}
