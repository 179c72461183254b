// A pending result is a function that stands for the result of a call which may still be running. Every connection
// must recognise one, with or without pipelining, or it would send it as an ordinary function.
import { declareKin } from "../base/copies.js";

export abstract class PendingResult {
  abstract readonly settled: boolean;
  /** The value, once it has settled. */
  abstract read(): unknown;
}

/** The key under which that function returns its PendingResult. With a WeakMap, V8 would promote every step of a chain. */
export const BEHIND: unique symbol = Symbol.for("farcall.behind.2");

declareKin(PendingResult, "farcall.PendingResult.2");

export function pendingBehind(value: unknown): PendingResult | undefined {
  if (typeof value !== "function") return undefined;
  // Another library's Proxy may answer to any key.
  const found = (value as { [BEHIND]?: unknown })[BEHIND];
  return found instanceof PendingResult ? found : undefined;
}

/** Returns the value of a pending result that has settled, and any other function as it is. */
export function unwrapPending(value: object): unknown {
  const pending = pendingBehind(value);
  return pending?.settled ? pending.read() : value;
}
