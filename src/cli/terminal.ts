// Everything that the command prints goes through here, so that no text from a peer can control the terminal.
import { once } from "node:events";
import { RMIError, messageOf } from "../base/errors.js";
import { Thrown } from "./failure.js";
import type { Json } from "./json.js";

const UNSAFE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;
const MAX_ERROR_LENGTH = 1000;

/** Escapes as JSON does, so escaped JSON still has the same value. */
function escape(text: string, except = ""): string {
  return text.replace(UNSAFE, (char) =>
    except.includes(char) ? char : `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

function shorten(text: string): string {
  return text.length > MAX_ERROR_LENGTH ? `${text.slice(0, MAX_ERROR_LENGTH)}…` : text;
}

function summarize(error: unknown): { name: string; message: string; code?: string; outcome?: string } {
  const thrown = error instanceof Thrown ? error.value : error;
  const { name, code } = (thrown instanceof Error ? thrown : {}) as { name?: unknown; code?: unknown };
  return {
    name: typeof name === "string" ? shorten(name) : "Error",
    message: shorten(messageOf(thrown)),
    code: typeof code === "string" ? shorten(code) : undefined,
    outcome: error instanceof Thrown ? "ran" : error instanceof RMIError ? error.outcome : undefined,
  };
}

export class Terminal {
  /** Whether to print for programs, not for people. */
  constructor(readonly json: boolean) {}

  /** Prints a command's output: `value` for programs, or `lines` for people. */
  report(value: Json, lines: readonly string[]): Promise<void> {
    return this.#print((this.json ? [JSON.stringify(value)] : lines).map((line) => `${escape(line)}\n`).join(""));
  }

  /** Prints a method's result, or one item of a stream. `undefined` prints nothing for people. */
  async value(json: Json | undefined): Promise<void> {
    if (this.json) return this.report(json ?? null, []);
    if (json === undefined) return;
    await this.#print(`${escape(typeof json === "string" ? json : JSON.stringify(json, null, 2), "\n\t")}\n`);
  }

  /** Prints one line on stderr. */
  error(error: unknown): void {
    const summary = summarize(error);
    const text = error instanceof Thrown ? `The method threw ${summary.name}: ${summary.message}` : summary.message;
    process.stderr.write(`${escape(this.json ? JSON.stringify({ error: summary }) : `farcall: ${text}`)}\n`);
  }

  /** Prints an entry of a server's own log, which may end in the lines of a stack. */
  log(text: string): void {
    const entry = this.json ? escape(JSON.stringify({ log: text })) : `farcall: ${escape(text, "\n")}`;
    process.stderr.write(`${entry}\n`);
  }

  /** Waits for a slow reader, which in turn holds back a remote stream. */
  async #print(text: string): Promise<void> {
    if (!process.stdout.write(text)) await once(process.stdout, "drain");
  }
}
