// What the core knows of pipelining. The rest drops out of a bundle that does not use it.
import { RMITransferError } from "../errors.js";
import type { Answers } from "./answers.js";
import type { CallContext } from "./context.js";
import type { Scope } from "../objects/scope.js";

/** Ties a pipelined call to the wire. */
export interface Pipe {
  /** While the callee keeps the result: the call's id and scope. */
  id?: number;
  scope?: Scope;
  /** Only a sending that happens at once counts: a later one may be a retry, or a call that a stub's own body makes. */
  used?: boolean;
  /** For a call on an earlier result: that call, the keys into its result, and what to do if it is no longer kept. */
  after?: { pipe: Pipe; path: string[]; callLocally(args: unknown[]): Promise<unknown> };
}

/** A pending result that the callee does not have. A call with such an argument waits for it here. */
export class NotYet extends RMITransferError {
  declare promise: Promise<unknown>;
}

/** How an earlier call of a pipeline went wrong. Its dependents answer in the same way. */
export class EarlierError {
  constructor(
    readonly replyType: number,
    readonly error: unknown,
  ) {}
}

interface Pipelining {
  Answers: new (context: CallContext) => Answers;
  /** The value of a pending result that has settled; any other function as it is. */
  unwrap(value: object): unknown;
  /** For a pending result, its entry in a reference table. Throws NotYet if the peer does not keep it. */
  entryOf(value: object, context: CallContext): (number | string)[] | undefined;
}

/** Filled in by `enablePipelining`. Without it, the handshake tells the peer to wait for each result itself. */
export const pipelining: Partial<Pipelining> = {};
