// Packages that applications have beside farcall, and that the project itself does not depend on.
import { execFileSync } from "node:child_process";
import { createRequire } from "node:module";
import { join } from "node:path";
import { projectRoot } from "./processes.js";

const folder = join(projectRoot, "node-tests/fixtures/neighbours");
let installed = false;

/** Their `require`. */
export function neighbours() {
  if (!installed) execFileSync(process.execPath, [join(projectRoot, "scripts/install.mjs"), folder]);
  installed = true;
  return createRequire(join(folder, "package.json"));
}
