import { PIPED } from "../link/protocol.js";
import { Answers } from "./answers.js";
import type { CallContext } from "./context.js";
import { NotYet, pipelining, type Pipe } from "./pipe.js";

/** What stands behind a pending result. */
export abstract class PendingResult {
  abstract readonly step: { pipe: Pipe; promise: Promise<unknown>; result: { value: unknown } | undefined };
  abstract readonly path: string[];
  /** Once there is a result. */
  abstract read(): unknown;
}

/** The key under which a pending result gives that. A WeakMap would make V8 promote every step of every chain. */
export const BEHIND = Symbol();

export function behind(value: unknown): PendingResult | undefined {
  // Another library's catch-all may answer to any key.
  const found = typeof value === "function" && (value as { [BEHIND]?: unknown })[BEHIND];
  return found instanceof PendingResult ? found : undefined;
}

function unwrap(value: object): unknown {
  const pending = behind(value);
  return pending?.step.result ? pending.read() : value;
}

function entryOf(value: object, context: CallContext): (number | string)[] | undefined {
  const pending = behind(value);
  if (!pending) return undefined;
  const { pipe, promise } = pending.step;
  if (pipe.id && pipe.scope!.host === context) return [PIPED, pipe.id, pending.path.length, ...pending.path];
  throw Object.assign(new NotYet("a pending result can only be an argument; await it first"), { promise });
}

/** Lets this process make pipelined calls, and serve them. */
export function enablePipelining(): void {
  Object.assign(pipelining, { Answers, unwrap, entryOf });
}
