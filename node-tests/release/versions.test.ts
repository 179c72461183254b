// Under tsx, "farcall" is the current source wherever it is imported. The other tests here would then prove nothing.
import { execFileSync, spawnSync } from "node:child_process";
import { cpSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "chai";
import { RELEASE } from "../../scripts/release.mjs";
import { bothWays, newVersion, oldVersion } from "../fixtures/release/versions.js";
import { afterTest } from "../support/clean-up.js";
import { projectRoot } from "../support/processes.js";
import { releaseRoot } from "../support/release.js";
import { rejection } from "../support/waiting.js";

describe("the release", () => {
  it("is built from the sources of its commit", () => {
    const git = (...args: string[]) => execFileSync("git", args, { cwd: projectRoot, encoding: "utf8" }).trim();
    const files = git("ls-tree", "-r", RELEASE, "src")
      .split("\n")
      .map((line) => line.split(/\s/));
    const hashes = git("hash-object", ...files.map(([, , , path]) => join(releaseRoot, path)));
    expect(hashes.split("\n")).to.deep.equal(files.map(([, , hash]) => hash));
  });

  it("shares no export with the current version", () => {
    for (const entry of ["farcall", "server", "nats", "tasks"]) {
      const names = Object.keys(oldVersion[entry]);
      expect(names, entry).to.not.be.empty;
      expect(names.filter((name) => oldVersion[entry][name] === newVersion[entry][name])).to.deep.equal([]);
    }
  });

  it("runs from its own files", async () => {
    const { stack } = await rejection((async () => oldVersion.farcall.connect("no address"))());
    expect(stack).to.include(releaseRoot).and.not.include(join(projectRoot, "src"));
  });

  it("has its suites bound to one version each", () => {
    for (const [{ fixtures, farcall }, other] of bothWays) {
      expect(fixtures.Counter.prototype).to.be.instanceOf(farcall.RemoteObject);
      expect(fixtures.Counter.prototype).to.not.be.instanceOf(other.farcall.RemoteObject);
    }
  });

  it("cannot be built in a clone without its commit, which is said", () => {
    const folder = mkdtempSync(join(tmpdir(), "farcall-shallow-"));
    afterTest(() => rmSync(folder, { recursive: true }));
    // In a hook, git's variables would lead back to the checkout.
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("GIT_")));
    execFileSync("git", ["init", "--quiet"], { cwd: folder, env });
    cpSync(join(projectRoot, "scripts"), join(folder, "scripts"), { recursive: true });
    const { status, stderr } = spawnSync(process.execPath, ["scripts/release.mjs"], { cwd: folder, env });
    expect(status).to.equal(1);
    expect(String(stderr)).to.include(`commit ${RELEASE.slice(0, 7)}, which git cannot find`);
    expect(readdirSync(join(folder, "node_modules/.cache"))).to.deep.equal([]);
  });
});
