// Builds the released version from git history, for the tests and the benchmark that hold this one to it.
// Run by itself, it prints the folder.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, realpathSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";

export const RELEASE = "502d87aa9936a7984cc63ec37619c2e47a80cf95";

const root = dirname(import.meta.dirname);

/** It lies inside node_modules, so the release finds the checkout's packages, and `npm ci` clears it. */
export const releaseFolder = join(root, "node_modules/.cache/farcall-release");

const stamp = `.built-${RELEASE}`;
const isBuilt = () => existsSync(join(releaseFolder, stamp));
const git = (args, env) => execFileSync("git", args, { cwd: root, env: { ...process.env, ...env }, stdio: "pipe" });

function checkOut(folder) {
  try {
    git(["cat-file", "-e", `${RELEASE}^{tree}`]);
  } catch (cause) {
    throw new Error(
      `The release is built from commit ${RELEASE.slice(0, 7)}, which git cannot find in ${root}. ` +
        `Use a clone with its whole history; in a shallow one, run "git fetch --unshallow".`,
      { cause },
    );
  }
  // An index of its own leaves the checkout's alone. It stays behind as the stamp.
  const env = { GIT_INDEX_FILE: join(folder, stamp) };
  git(["read-tree", RELEASE], env);
  git(["checkout-index", "--all", `--prefix=${folder}/`], env);
}

/** Gives the folder of the release, with its sources and its dist/. Only the first call in a checkout builds it. */
export function buildRelease() {
  if (isBuilt()) return releaseFolder;
  mkdirSync(dirname(releaseFolder), { recursive: true });
  // Built aside and then moved, so that no other process sees half of it.
  const draft = mkdtempSync(`${releaseFolder}-`);
  try {
    checkOut(draft);
    execFileSync(process.execPath, ["esbuild.config.mjs"], { cwd: draft, stdio: ["ignore", 2, 2] });
    if (existsSync(releaseFolder) && !isBuilt()) rmSync(releaseFolder, { recursive: true, force: true });
    renameSync(draft, releaseFolder);
  } catch (error) {
    // Another process may have finished first.
    if (!isBuilt()) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return releaseFolder;
}

if (process.argv[1] && existsSync(process.argv[1]) && realpathSync(process.argv[1]) === import.meta.filename) {
  console.log(buildRelease());
}
