import { isError } from "../../base/kinds.js";
import { preview } from "../../features/observability/summary.js";
import { printable } from "../../features/observability/trace.js";

/** Entries that may be printed at once, and the milliseconds that earn one more. */
const BURST = 10;
const INTERVAL = 1000;

/** Any part may hold a peer's text, so control characters are escaped, and only stack frames start new lines. */
function describeError(error: unknown): string {
  try {
    if (!isError(error)) return printable(preview(error));
    const [name, message, stack] = [error.name, error.message, error.stack].map((part) =>
      typeof part === "string" ? part : "",
    );
    const frames = stack.slice(stack.indexOf(message) + message.length).split("\n");
    const lines = [`${name}: ${message}`, ...frames.filter((line) => line.startsWith("    at ")).slice(0, 20)];
    return lines.map(printable).join("\n");
  } catch {
    return "<unprintable>";
  }
}

/** Prints errors that nobody listens for, at a rate that no peer can raise. */
export class ErrorLog {
  #allowance = BURST;
  #allowanceAt = 0;
  #skipped = 0;

  print(title: string, error: unknown): void {
    const now = performance.now();
    this.#allowance = Math.min(BURST, this.#allowance + (now - this.#allowanceAt) / INTERVAL);
    this.#allowanceAt = now;
    if (this.#allowance < 1) {
      this.#skipped++;
      return;
    }
    this.#allowance--;
    const skipped =
      this.#skipped > 0 ? ` (${this.#skipped} more were not printed; onCallError is called for all of them)` : "";
    this.#skipped = 0;
    console.error("%s", `farcall: ${printable(title)}${skipped}: ${describeError(error)}`);
  }
}

export function warn(text: string): void {
  console.warn("%s", `farcall: ${text}`);
}

/** Returns a function that prints each different warning once. */
export function warnOnce(): (text: string) => void {
  const printed = new Set<string>();
  return (text) => {
    if (!printed.has(text)) warn(text);
    printed.add(text);
  };
}
