import { spawn, type ChildProcessByStdio } from "node:child_process";
import { on, once } from "node:events";
import { join } from "node:path";
import { createInterface, type Interface } from "node:readline";
import type { Readable, Writable } from "node:stream";

export function print(speaker: string, line: string): void {
  console.log(`${speaker.padEnd(7)} | ${line}`);
}

/** Runs a module of this folder in a process of its own, and prints its lines under its name. */
export class Service {
  readonly #name: string;
  readonly #child: ChildProcessByStdio<Writable, Readable, null>;
  readonly #lines: Interface;
  readonly #ended: Promise<unknown[]>;

  constructor(name: string, args: string[]) {
    this.#name = name;
    this.#child = spawn(process.execPath, [...process.execArgv, join(import.meta.dirname, `${name}.ts`), ...args], {
      stdio: ["pipe", "pipe", "inherit"],
    });
    this.#lines = createInterface({ input: this.#child.stdout }).on("line", (line) => print(name, line));
    this.#ended = once(this.#child, "close");
  }

  /** Waits until it has printed so many more lines that match, and returns the last match. */
  async prints(pattern: RegExp, times = 1): Promise<string> {
    for await (const [line] of on(this.#lines, "line", { close: ["close"] })) {
      const match = pattern.exec(line as string);
      if (match && --times === 0) return match[0];
    }
    throw new Error(`${this.#name} ended before it printed ${pattern}`);
  }

  async kill(): Promise<void> {
    this.#child.kill("SIGKILL");
    await this.#ended;
  }

  async stop(): Promise<void> {
    this.#child.stdin.end();
    const [code] = await this.#ended;
    if (code !== 0) throw new Error(`${this.#name} ended with code ${String(code)}`);
  }
}
