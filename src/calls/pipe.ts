// The part of pipelining that every program has, because its peer may pipeline even if it does not.
import { RMICallForbiddenError, RMITransferError, quote } from "../errors.js";
import type { Scope } from "../objects/scope.js";

/** Ties a pipelined call to the wire. */
export interface Pipe {
  /** While the callee keeps the result: the call's id and scope. */
  id?: number;
  scope?: Scope;
  /** Only the first sending counts, should an interceptor try again. */
  used?: boolean;
  /** For a call on an earlier result: that call, the keys into its result, and what to do if it is no longer kept. */
  after?: { pipe: Pipe; path: string[]; callLocally(args: unknown[]): Promise<unknown> };
}

/** What stands behind a pending result. */
export interface PendingResult {
  readonly step: { readonly pipe: Pipe; readonly promise: Promise<unknown>; readonly result?: { value: unknown } };
  readonly path: string[];
  /** Once there is a result. */
  read(): unknown;
}

export const pendingResults = new WeakMap<object, PendingResult>();

/** A pending result that the callee does not have. A call with such an argument waits for it here. */
export class NotYet extends RMITransferError {
  constructor(readonly promise: Promise<unknown>) {
    super("a pending result can only be an argument; await it first");
  }
}

export function unwrap(value: object): unknown {
  const pending = pendingResults.get(value);
  return pending?.step.result ? pending.read() : value;
}

/** Follows own properties of by-value data, and nothing else. */
export function follow(start: unknown, path: readonly unknown[], isReference: (value: unknown) => boolean): unknown {
  let value = start;
  for (const key of path) {
    if (typeof key !== "string" || value === undefined || value === null || isReference(value)) {
      const holder = value === undefined || value === null ? value : "a remote object, which has only methods";
      throw new RMICallForbiddenError(`cannot read ${quote(String(key))} of ${holder}`);
    }
    value = Object.getOwnPropertyDescriptor(value, key)?.value;
  }
  return value;
}
