// Follows the README in an empty folder, as a new user would. Only the package's address and the port are replaced.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { createInterface } from "node:readline";
import { expect } from "chai";
import { afterTest } from "../support/clean-up.js";
import { freePort } from "../support/examples.js";
import { INSTALL_TIMEOUT, run, tarball } from "../support/package.js";
import { projectRoot } from "../support/processes.js";

const read = (page: string) => readFileSync(join(projectRoot, page), "utf8");

function blocksIn(text: string, language: string) {
  return [...text.matchAll(/^```(\w+)\n(.*?)^```$/gms)]
    .filter(([, name]) => name === language)
    .map(([, , code]) => code);
}

/** Saves each example under the name in its first line. */
function saveExamples(folder: string, text: string) {
  return blocksIn(text, "ts").map((code) => {
    const [, name] = /^\/\/ (\S+\.ts)\n/.exec(code)!;
    writeFileSync(join(folder, name), code);
    return { name, prints: [...code.matchAll(/\/\/ prints: (.*)$/gm)].map(([, line]) => line) };
  });
}

describe("a new user in an empty folder", function () {
  this.timeout(INSTALL_TIMEOUT);
  const quickStart = read("README.md")
    .split("\n## ")
    .find((section) => section.startsWith("Quick start"))!;
  const [install, startServer, runClient] = blocksIn(quickStart, "sh");
  let folder: string;
  const shell = (commands: string) => run(folder, "sh", "-ec", commands);

  before(async () => {
    folder = join(dirname(await tarball()), "quick-start");
    mkdirSync(folder);
    await shell(install.replace("git+file:///path/to/farcall", await tarball()));
  });

  it("can follow the quick start", async () => {
    const port = await freePort();
    saveExamples(folder, quickStart.replaceAll("8456", String(port)));

    // npx starts further processes, so the server gets a process group that can be ended as a whole.
    const server = spawn("sh", ["-ec", startServer], {
      cwd: folder,
      detached: true,
      stdio: ["ignore", "pipe", "inherit"],
    });
    const ended = once(server, "close");
    afterTest(() => server.exitCode === null && (process.kill(-server.pid!, "SIGKILL"), ended));
    const [firstLine] = await Promise.race([once(createInterface(server.stdout), "line"), ended]);

    expect(firstLine).to.equal(`Listening at ws://127.0.0.1:${port}`);
    expect(await shell(runClient)).to.equal("3\n1\n");
  });

  it("can run the live list, and follow the tutorial", async () => {
    const examples = saveExamples(folder, read("README.md") + read("docs/tutorial.md"));
    const programs = examples.filter(({ name }) => /^(live|step)-/.test(name));
    expect(programs).to.have.length(7);
    for (const { name, prints } of programs) {
      expect((await shell(`npx tsx ${name}`)).split("\n"), name).to.include.members(prints);
    }
  });
});
