// The released version, built from git history, beside the current one in this process.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { buildRelease } from "../../scripts/release.mjs";

/** The released checkout: its sources, tests and docs, and its dist/. */
export const releaseRoot = buildRelease();

export const releasedManifest = JSON.parse(readFileSync(join(releaseRoot, "package.json"), "utf8"));

/** Where a released entry point is, such as "farcall/server". By its name, tsx would find the current source. */
export function releasedUrl(specifier: string) {
  return pathToFileURL(join(releaseRoot, releasedManifest.exports[specifier.replace("farcall", ".")].default)).href;
}

/**
 * The released modules, as in `new released.server.RMIServer()`. They have the types of the current ones, but classes,
 * symbols and registries of their own: what a released end serves must extend `released.farcall.RemoteObject`.
 */
export const released = {
  farcall: (await import(releasedUrl("farcall"))) as typeof import("farcall"),
  server: (await import(releasedUrl("farcall/server"))) as typeof import("farcall/server"),
  nats: (await import(releasedUrl("farcall/nats"))) as typeof import("farcall/nats"),
  tasks: (await import(releasedUrl("farcall/tasks"))) as typeof import("farcall/tasks"),
};
