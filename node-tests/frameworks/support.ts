// Each app is a new project with the tarball installed. The tools are one folder up, as in a monorepo.
import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { node, run, tarball } from "../support/package.js";
import { projectRoot } from "../support/processes.js";

const here = import.meta.dirname;

Object.assign(process.env, { NEXT_TELEMETRY_DISABLED: "1", DO_NOT_TRACK: "1" });

/** A file of one of the tools. */
export const tool = (path: string) => join(here, "node_modules", path);

/** A copy of apps/`name`, with farcall and what its package.json lists. */
export async function installed(name: string) {
  await node(projectRoot, "scripts/install.mjs", here);
  const parent = join(dirname(await tarball()), "frameworks");
  const folder = join(parent, name);
  mkdirSync(parent, { recursive: true });
  if (!existsSync(join(parent, "node_modules"))) symlinkSync(tool(""), join(parent, "node_modules"), "junction");
  cpSync(join(here, "apps", name), folder, { recursive: true });
  await run(folder, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", await tarball());
  return folder;
}

export function edit(path: string, change: (text: string) => string) {
  writeFileSync(path, change(readFileSync(path, "utf8")));
}
