// Installs the packages of a folder (the project's own by default) unless they are newer than its lock file.
// Their install scripts run only with --with-scripts.
import { execSync } from "node:child_process";
import { createHash } from "node:crypto";
import { readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { setTimeout } from "node:timers/promises";

const [target = ".", flag] = process.argv.slice(2);
const folder = resolve(import.meta.dirname, "..", target);
const changedAt = (path) => statSync(join(folder, path), { throwIfNoEntry: false })?.mtimeMs ?? 0;
// Test files run side by side, and several may need the same folder. This file has the id of the process that installs.
const lock = join(tmpdir(), `farcall-install-${createHash("sha256").update(folder).digest("hex").slice(0, 16)}`);

function takeLock() {
  try {
    writeFileSync(lock, String(process.pid), { flag: "wx" });
    return true;
  } catch (error) {
    if (error.code !== "EEXIST") throw error;
  }
  try {
    process.kill(Number(readFileSync(lock, "utf8")), 0);
  } catch (error) {
    if (error.code === "ESRCH") rmSync(lock, { force: true });
  }
  return false;
}

while (!takeLock()) await setTimeout(100);
try {
  if (changedAt("node_modules/.package-lock.json") < changedAt("package-lock.json")) {
    const scripts = flag === "--with-scripts" ? "" : " --ignore-scripts";
    execSync(`npm ci --include=dev --no-audit --no-fund${scripts}`, { cwd: folder, stdio: "inherit" });
  }
} finally {
  rmSync(lock, { force: true });
}
