import { PIPED } from "../link/protocol.js";
import { Answers } from "./answers.js";
import type { CallContext } from "./context.js";
import { NotYet, pipelining, type Pipe } from "./pipe.js";

/** What stands behind a pending result. */
export interface PendingResult {
  readonly step: { readonly pipe: Pipe; readonly promise: Promise<unknown>; readonly result?: { value: unknown } };
  readonly path: string[];
  /** Once there is a result. */
  read(): unknown;
}

export const pendingResults = new WeakMap<object, PendingResult>();

function unwrap(value: object): unknown {
  const pending = pendingResults.get(value);
  return pending?.step.result ? pending.read() : value;
}

function entryOf(value: object, context: CallContext): (number | string)[] | undefined {
  const pending = pendingResults.get(value);
  if (!pending) return undefined;
  const { pipe, promise } = pending.step;
  if (pipe.id && pipe.scope!.host === context) return [PIPED, pipe.id, pending.path.length, ...pending.path];
  throw Object.assign(new NotYet("a pending result can only be an argument; await it first"), { promise });
}

/** Lets this process make pipelined calls, and serve them. */
export function enablePipelining(): void {
  Object.assign(pipelining, { Answers, unwrap, entryOf });
}
