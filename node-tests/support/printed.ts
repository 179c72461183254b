// What servers in this process print is kept for the tests to read, and out of their report.
import { format } from "node:util";

/** The entries of the current test. Mocha and the tests each load this module, and share the list. */
export const printed: string[] = ((globalThis as any)[Symbol.for("farcall.tests.printed")] ??= []);

for (const level of ["error", "warn"] as const) {
  const print = console[level];
  console[level] = (...parts) => {
    const text = format(...parts);
    if (text.startsWith("farcall: ")) printed.push(text);
    else print(...parts);
  };
}

export const mochaHooks = { beforeEach: () => void printed.splice(0) };
