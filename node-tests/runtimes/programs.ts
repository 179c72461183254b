// The runtimes that this folder's package.json installs.
import { join } from "node:path";
import { node } from "../support/package.js";
import { projectRoot } from "../support/processes.js";

const installed = (path: string) => join(import.meta.dirname, "node_modules", path);

// No runtime is to look for updates or to send crash reports.
Object.assign(process.env, { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" });

/** The oldest Node of each range in `engines`, and the newest. */
export const nodes = {
  "Node 20.19": installed("node20/bin/node"),
  "Node 22.3": installed("node22-oldest/bin/node"),
  "Node 26": installed("node26/bin/node"),
};

export const programs = {
  node22: installed("node22/bin/node"),
  node24: installed("node24/bin/node"),
  bun: installed("bun/bin/bun.exe"),
  deno: installed("deno/deno"),
};

export async function installRuntimes() {
  await node(projectRoot, "scripts/install.mjs", import.meta.dirname, "--with-scripts");
}
