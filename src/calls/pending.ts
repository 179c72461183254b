// What the core knows of results that are still on their way. It must recognise one even without the feature, or
// would send it as a function.
import { declareKin } from "../base/copies.js";
import { RMITransferError } from "../base/errors.js";
import type { Call } from "../objects/references.js";

/** What stands behind a pending result. */
export abstract class PendingResult {
  abstract readonly settled: boolean;
  /** Once it has settled. */
  abstract read(): unknown;
  /** Makes a call with `send` once it has settled. */
  abstract postpone(send: Call, ...call: Parameters<Call>): Promise<unknown>;
}

/** The key under which a pending result gives that. A WeakMap would make V8 promote every step of every chain. */
export const BEHIND: unique symbol = Symbol.for("farcall.behind.1");

declareKin(PendingResult, "farcall.PendingResult.1");

export function pendingBehind(value: unknown): PendingResult | undefined {
  if (typeof value !== "function") return undefined;
  // Another library's catch-all may answer to any key.
  const found = (value as { [BEHIND]?: unknown })[BEHIND];
  return found instanceof PendingResult ? found : undefined;
}

/** The value of a pending result that has settled; any other function as it is. */
export function unwrapPending(value: object): unknown {
  const pending = pendingBehind(value);
  return pending?.settled ? pending.read() : value;
}

/** A pending result that the callee does not have. A call with such an argument waits for it here. */
export class NotYet extends RMITransferError {
  declare pending: PendingResult;
}

/** How an earlier call of a pipeline went wrong. Its dependents answer in the same way. */
export class EarlierError {
  constructor(
    readonly replyType: number,
    readonly error: unknown,
  ) {}
}
