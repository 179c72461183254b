// Builds the released versions from git history, for the tests and the benchmark that compare this one with them.
// Run by itself, it prints the folder of the release that its argument names, or of the latest one.
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, mkdtempSync, realpathSync, renameSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";

/** The commit of each release, oldest first. */
export const RELEASES = {
  "502d87a": "502d87aa9936a7984cc63ec37619c2e47a80cf95",
  "77ddf08": "77ddf08a471b23f1911ccc0ccf48d74a44c9adfd",
};

export const LATEST_RELEASE = Object.keys(RELEASES).at(-1);

const root = dirname(import.meta.dirname);

const git = (args, env) => execFileSync("git", args, { cwd: root, env: { ...process.env, ...env }, stdio: "pipe" });

function checkOut(name, folder) {
  try {
    git(["cat-file", "-e", `${RELEASES[name]}^{tree}`]);
  } catch (cause) {
    throw new Error(
      `The release is built from commit ${name}, which git cannot find in ${root}. ` +
        `Use a clone with its whole history; in a shallow one, run "git fetch --unshallow".`,
      { cause },
    );
  }
  // A separate index leaves the checkout's own index unchanged.
  const env = { GIT_INDEX_FILE: join(folder, ".git-index") };
  git(["read-tree", RELEASES[name]], env);
  git(["checkout-index", "--all", `--prefix=${folder}/`], env);
}

/** Returns the folder of a release, with its sources and its dist/. Only the first call in a checkout builds it. */
export function buildRelease(name = LATEST_RELEASE) {
  if (!Object.hasOwn(RELEASES, name)) {
    throw new Error(`There is no release "${name}". The releases are ${Object.keys(RELEASES).join(", ")}.`);
  }
  // The folder is inside node_modules, so that the release finds the checkout's packages, and `npm ci` removes it.
  const folder = join(root, `node_modules/.cache/farcall-release-${name}`);
  if (existsSync(folder)) return folder;
  mkdirSync(dirname(folder), { recursive: true });
  // It is built in another folder and then renamed, so that no other process sees half of it.
  const draft = mkdtempSync(`${folder}-`);
  try {
    checkOut(name, draft);
    execFileSync(process.execPath, ["esbuild.config.mjs"], { cwd: draft, stdio: ["ignore", 2, 2] });
    renameSync(draft, folder);
  } catch (error) {
    // Another process may have finished first.
    if (!existsSync(folder)) throw error;
  } finally {
    rmSync(draft, { recursive: true, force: true });
  }
  return folder;
}

if (process.argv[1] && existsSync(process.argv[1]) && realpathSync(process.argv[1]) === import.meta.filename) {
  console.log(buildRelease(process.argv[2]));
}
