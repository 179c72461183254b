// Under tsx, "farcall" is the current source wherever it is imported. The other tests here would then prove nothing.
import { execFileSync, spawnSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect } from "chai";
import { LATEST_RELEASE, RELEASES } from "../../scripts/release.mjs";
import { pairs } from "../fixtures/release/versions.js";
import { afterTest } from "../support/clean-up.js";
import { projectRoot } from "../support/processes.js";
import { rejection } from "../support/waiting.js";

for (const {
  checkout: { name: release, root: releaseRoot },
  oldVersion,
  newVersion,
} of pairs) {
  describe(`release ${release}`, () => {
    it("is built from the sources of its commit", () => {
      const git = (...args: string[]) => execFileSync("git", args, { cwd: projectRoot, encoding: "utf8" }).trim();
      const files = git("ls-tree", "-r", RELEASES[release], "src")
        .split("\n")
        .map((line) => line.split(/\s/));
      const hashes = git("hash-object", ...files.map(([, , , path]) => join(releaseRoot, path)));
      expect(hashes.split("\n")).to.deep.equal(files.map(([, , hash]) => hash));
    });

    it("shares no class or function with the current version", () => {
      for (const entry of ["farcall", "server", "nats", "tasks"]) {
        const names = Object.keys(oldVersion[entry]).filter((name) => typeof oldVersion[entry][name] !== "symbol");
        expect(names, entry).to.not.be.empty;
        expect(names.filter((name) => oldVersion[entry][name] === newVersion[entry][name])).to.deep.equal([]);
      }
    });

    it("runs from its own files", async () => {
      const { stack } = await rejection((async () => oldVersion.farcall.connect("no address"))());
      expect(stack).to.include(releaseRoot).and.not.include(join(projectRoot, "src"));
    });

    it("has its suites bound to one version each", () => {
      for (const [{ fixtures, farcall }, other] of [
        [oldVersion, newVersion],
        [newVersion, oldVersion],
      ]) {
        expect(fixtures.Counter.prototype).to.be.instanceOf(farcall.RemoteObject);
        expect(fixtures.Counter.prototype).to.not.be.instanceOf(other.farcall.RemoteObject);
      }
    });
  });
}

describe("a release", () => {
  it("is the one that the benchmark runs, if it is the latest", () => {
    const contender = readFileSync(join(projectRoot, "bench/contenders/farcall-release.mjs"), "utf8");
    expect([...new Set(contender.match(/(?<=farcall-release-)\w+/g))]).to.deep.equal([LATEST_RELEASE]);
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
    expect(String(stderr)).to.include(`commit ${LATEST_RELEASE}, which git cannot find`);
    expect(readdirSync(join(folder, "node_modules/.cache"))).to.deep.equal([]);
  });
});
