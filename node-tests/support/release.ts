// The released versions, built from git history, beside the current one in this process.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { RELEASES, buildRelease, type ReleaseName } from "../../scripts/release.mjs";

/** A built package in a folder. That of a release also has its sources, tests and docs. */
export function packageIn(root: string) {
  const manifest = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  /** The address of an entry point, such as "farcall/server". Under tsx, that name leads to the current source. */
  const urlOf = (specifier: string) =>
    pathToFileURL(join(root, manifest.exports[specifier.replace("farcall", ".")].default)).href;
  return { root, manifest, urlOf };
}

export const allCheckouts = () =>
  (Object.keys(RELEASES) as ReleaseName[]).map((name) => ({ name, ...packageIn(buildRelease(name)) }));

/**
 * The modules of a release, as in `new release.server.RMIServer()`. They have the types of the current ones, but classes,
 * symbols and registries of their own: what a released end serves must extend `release.farcall.RemoteObject`.
 */
export function loadRelease(name: ReleaseName) {
  return loadPackage(buildRelease(name));
}

export async function loadPackage(root: string) {
  const { urlOf } = packageIn(root);
  return {
    farcall: (await import(urlOf("farcall"))) as typeof import("farcall"),
    server: (await import(urlOf("farcall/server"))) as typeof import("farcall/server"),
    nats: (await import(urlOf("farcall/nats"))) as typeof import("farcall/nats"),
    tasks: (await import(urlOf("farcall/tasks"))) as typeof import("farcall/tasks"),
  };
}

/** The first release, which has none of the negotiated additions to the protocol. */
export const released = await loadRelease("502d87a");
