import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { afterTest } from "./clean-up.js";

export const projectRoot = fileURLToPath(new URL("../..", import.meta.url));

/** Runs a TypeScript module in a Node process of its own, which is killed after the test. */
export function startProcess(module: URL, args: string[] = [], options: { nodeFlags?: string[]; env?: object } = {}) {
  const child = spawn(
    process.execPath,
    ["--import=tsx", ...(options.nodeFlags ?? []), fileURLToPath(module), ...args],
    {
      cwd: projectRoot,
      env: { ...process.env, ...options.env },
    },
  );
  let stderr = "";
  child.stderr.on("data", (text) => (stderr += text));
  const exited = once(child, "close").then(([code]) => code as number | null);
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  const kill = () => {
    child.kill("SIGKILL");
    return exited;
  };
  afterTest(kill);
  return {
    child,
    /** The exit code. */
    exited,
    kill,
    stderr: () => stderr,
    /** The next line that it prints. */
    async line(): Promise<string> {
      const { done, value } = await lines.next();
      if (done) throw new Error(`The process ended with ${await exited}:\n${stderr}`);
      return value;
    },
  };
}
