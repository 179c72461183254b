// The package as users get it: packed from a copy of the working tree, and installed outside the checkout.
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdirSync, mkdtempSync, readdirSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { createInterface } from "node:readline";
import { promisify } from "node:util";
import { afterTest } from "./clean-up.js";
import { projectRoot } from "./processes.js";

const fixtures = join(projectRoot, "node-tests/fixtures/package");

/** For tests that may be the first to pack or install. */
export const INSTALL_TIMEOUT = 600_000;

function lazily<T>(make: () => T) {
  let made: T | undefined;
  return () => (made ??= make());
}

const scratch = lazily(() => {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), "farcall-package-")));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
});

/** What a command prints. Rejects with all of its output unless it ends by itself, with code 0. */
export async function run(cwd: string, command: string, ...args: string[]) {
  try {
    const env = { ...process.env, NO_COLOR: "1" };
    return (await promisify(execFile)(command, args, { cwd, env, timeout: INSTALL_TIMEOUT })).stdout;
  } catch (error: any) {
    throw new Error(`${error.message}\n${error.stdout}`, { cause: error });
  }
}

export const node = (cwd: string, ...args: string[]) => run(cwd, process.execPath, ...args);

/** A program of the checkout's own development tools. */
export const devTool = (name: string) => join(projectRoot, "node_modules/.bin", name);

/** The node_modules that holds the frameworks, which the project itself does not depend on. */
export const tools = lazily(async () => {
  await node(projectRoot, "scripts/install.mjs", join(fixtures, "tools"));
  return join(fixtures, "tools/node_modules");
});

/** A git repository of the working tree as it is now. */
export const repository = lazily(async () => {
  const folder = join(scratch(), "source");
  const filter = (path: string) => !["node_modules", "dist", ".git"].includes(basename(path));
  cpSync(projectRoot, folder, { recursive: true, filter });
  await run(folder, "git", "init", "--quiet");
  await run(folder, "git", "add", ".");
  const settings = ["user.name=test", "user.email=test@localhost", "commit.gpgsign=false"].flatMap((s) => ["-c", s]);
  await run(folder, "git", ...settings, "commit", "--quiet", "--no-verify", "--message=Working tree");
  return folder;
});

export const tarball = lazily(async () => {
  const folder = await repository();
  symlinkSync(join(projectRoot, "node_modules"), join(folder, "node_modules"), "junction");
  await run(folder, "npm", "pack", "--pack-destination", scratch());
  return join(
    scratch(),
    readdirSync(scratch()).find((name) => name.endsWith(".tgz"))!,
  );
});

/** A new project with the files of fixtures/package/app, and with farcall as its only dependency. */
export async function installApp(name: string, source: string) {
  const folder = join(scratch(), name, "app");
  mkdirSync(folder, { recursive: true });
  cpSync(join(fixtures, "app"), folder, { recursive: true });
  writeFileSync(join(folder, "package.json"), JSON.stringify({ private: true, type: "module" }));
  await run(folder, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", source);
  return folder;
}

/** Makes the frameworks and Node's types visible from an app, and compiles its example. */
export async function withTools(folder: string) {
  symlinkSync(await tools(), join(folder, "../node_modules"), "junction");
  await node(folder, devTool("tsc"), "-p", "tsconfig.node.json");
  return folder;
}

/** The app, installed from the tarball. */
export const app = lazily(async () => withTools(await installApp("packed", await tarball())));

/** Starts a program in an app, and reads the address that it prints first. */
export async function startInApp(cwd: string, program: string, ...args: string[]) {
  const child = spawn(program, args, { cwd, stdio: ["pipe", "pipe", "inherit"] });
  const exited = once(child, "close").then(([code]) => code);
  afterTest(() => (child.kill("SIGKILL"), exited));
  const failed = exited.then((code) => Promise.reject(new Error(`${args.join(" ")} ended with ${code}`)));
  const [url]: string[] = await Promise.race([once(createInterface(child.stdout), "line"), failed]);
  /** Tells it to close its server. Resolves to the code with which it then ends by itself. */
  const stop = () => (child.stdin.end(), exited);
  return { url, stop };
}
