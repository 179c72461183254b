// Installs the packages of a folder (the project's own by default) unless they are newer than its lock file.
// Their install scripts run only with --with-scripts.
import { execSync } from "node:child_process";
import { statSync } from "node:fs";
import { join, resolve } from "node:path";

const [target = ".", flag] = process.argv.slice(2);
const folder = resolve(import.meta.dirname, "..", target);
const changedAt = (path) => statSync(join(folder, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (changedAt("node_modules/.package-lock.json") < changedAt("package-lock.json")) {
  const scripts = flag === "--with-scripts" ? "" : " --ignore-scripts";
  execSync(`npm ci --include=dev --no-audit --no-fund${scripts}`, { cwd: folder, stdio: "inherit" });
}
