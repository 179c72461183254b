// The board demo as it is deployed: built into a folder that has no node_modules, and run from there.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { expect } from "chai";
import { afterTest } from "./clean-up.js";
import { node } from "./package.js";
import { projectRoot } from "./processes.js";

/** Returns the folder, which the caller must remove. */
export async function buildBoard() {
  const folder = mkdtempSync(join(tmpdir(), "farcall-board-"));
  await node(projectRoot, "--import=tsx", "demo/board/build.ts", folder);
  return folder;
}

/** Starts a server. The test fails if it prints errors other than those expected. */
export async function startBoard(folder: string, env: object = {}, expectedErrors = /^$/) {
  const child = spawn(process.execPath, ["server.mjs"], { cwd: folder, env: { PORT: "0", ...env } });
  let complaints = "";
  child.stderr.on("data", (text) => (complaints += text));
  const exited = once(child, "close").then(([code]) => code);
  afterTest(async () => {
    child.kill("SIGKILL");
    await exited;
    expect(complaints).to.match(expectedErrors);
  });
  const failed = exited.then(() => Promise.reject(new Error(complaints)));
  const [line] = await Promise.race([once(createInterface(child.stdout), "line"), failed]);
  const [url, PORT] = /http:\/\/127\.0\.0\.1:(\d+)\//.exec(line)!;
  return { url, PORT, stop: (signal: NodeJS.Signals) => (child.kill(signal), exited) };
}
