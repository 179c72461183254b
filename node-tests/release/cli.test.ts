import { execFileSync, spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "chai";
import { currentPackage } from "../fixtures/release/current-package.js";
import { allCheckouts } from "../support/release.js";

const programOf = (root: string) =>
  join(root, JSON.parse(readFileSync(join(root, "package.json"), "utf8")).bin.farcall);
const run = (root: string, args: string[]) =>
  spawnSync(process.execPath, [programOf(root), ...args], { encoding: "utf8" });

for (const { name: release, root: releaseRoot } of allCheckouts()) {
  const help = execFileSync(process.execPath, [programOf(releaseRoot), "--help"], { encoding: "utf8" });
  const commands = [...help.matchAll(/^ {2}([a-z]+) (<\w+>)/gm)].map(([, name, operand]) => ({ name, operand }));

  const flags = help.split("\n\n").flatMap((section) =>
    [...section.matchAll(/^ {2}(?:(-\w), )?(--[\w-]+)( <\w+>)? +(.*)/gm)].map(([, short, long, value, text]) => ({
      short,
      long,
      words: value ? [long, "1"] : [long],
      onlyFor: `${section.split("\n")[0]} ${text}`.match(/(?<=^Options of |\bFor )\w+/g),
      notFor: /Not for (\w+)/.exec(text)?.[1],
    })),
  );

  describe(`the current command line, compared with ${release},`, () => {
    it("lists every released command, flag and variable in its help", () => {
      const namesIn = (text: string) => text.match(/(?<=^ {2})[a-z]+(?= <)|(?<= )--?[a-z][\w-]*|\bFARCALL_\w+/gm)!;
      expect(commands).to.not.be.empty;
      expect(flags.map(({ long }) => long)).to.have.members([...new Set(help.match(/--[\w-]+/g))]);
      expect(namesIn(run(currentPackage(), ["--help"]).stdout)).to.include.members(namesIn(help));
    });

    // The flags that have a short form answer at once, whatever the command.
    for (const { short, long } of flags.filter((flag) => flag.short)) {
      it(`takes ${short} and ${long}`, () => {
        const [first, second] = [short, long].map((flag) => run(currentPackage(), [flag]));
        expect([first.status, second.status, first.stdout]).to.deep.equal([0, 0, second.stdout]);
      });
    }

    for (const { name, operand } of commands) {
      const taken = flags.filter(
        ({ short, onlyFor, notFor }) => !short && (onlyFor?.includes(name) ?? true) && notFor !== name,
      );

      it(`takes ${name} with ${taken.map(({ long }) => long).join(", ")}`, () => {
        // Operands are checked after flags, so the one complaint is that they are missing, and nothing is started.
        const [before, now] = [releaseRoot, currentPackage()].map((root) =>
          run(root, [name, ...taken.flatMap(({ words }) => words)]),
        );
        expect(before.stderr).to.include(operand);
        expect(now.stderr).to.include(operand);
        expect(now.status).to.equal(before.status);
      });
    }
  });
}
