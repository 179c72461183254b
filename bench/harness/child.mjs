import { fork } from "node:child_process";
import { createAsker } from "./questions.mjs";

/**
 * Loads a module in a new Node process, whose exported functions can then be called from here. A scenario can hold
 * both sides in one file by forking itself:
 *
 *     export function double(n) { return 2 * n; }
 *     export default async function run() {
 *       const child = forkChild(import.meta.url);
 *       try { await child.ask("double", 21); } finally { await child.stop(); }
 *     }
 *
 * Arguments and results travel as JSON. `ask` rejects when the function throws, the process ends, or three minutes
 * pass. Every child also answers the questions in probes.mjs. Its output goes to stderr, and it ends with its parent.
 *
 * @param {string | URL} moduleUrl
 * @param {{ execArgv?: string[], execPath?: string }} [options] Node's flags for the child, or another runtime.
 */
export function forkChild(moduleUrl, { execArgv = [], execPath } = {}) {
  const child = fork(new URL("child-main.mjs", import.meta.url), [String(moduleUrl)], {
    execArgv,
    execPath,
    env: { ...process.env, NODE_ENV: "production" },
    stdio: ["ignore", process.stderr, process.stderr, "ipc"],
  });
  const asker = createAsker((question) => child.send(question));
  child.on("message", (message) => asker.receive(message));
  child.on("error", (error) => asker.fail(error));
  const ended = new Promise((resolve) => {
    child.on("close", (code, signal) => {
      asker.fail(new Error(`The process for ${String(moduleUrl)} ended with ${signal ?? code}`));
      resolve();
    });
  });
  return {
    ask: (name, ...args) => asker.ask(name, ...args),
    async stop() {
      child.kill("SIGKILL");
      await ended;
    },
  };
}
