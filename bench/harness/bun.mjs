import { execFileSync } from "node:child_process";
import { join } from "node:path";

const project = join(import.meta.dirname, "../..");

/** The Bun of the runtime tests, which is installed if need be. */
export function bunPath() {
  const install = [join(project, "scripts/install.mjs"), "node-tests/runtimes", "--with-scripts"];
  execFileSync(process.execPath, install, { stdio: ["ignore", process.stderr, process.stderr] });
  return join(project, "node-tests/runtimes/node_modules/.bin/bun");
}
