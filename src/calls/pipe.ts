// The part of pipelining that every program has, because its peer may pipeline even if it does not.
import { RMICallForbiddenError, RMITransferError, quote } from "../errors.js";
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
  declare promise: Promise<unknown>;
}

export const NOT_YET = "a pending result can only be an argument; await it first";

export function unwrap(value: object): unknown {
  const pending = pendingResults.get(value);
  return pending?.step.result ? pending.read() : value;
}

/** Follows own properties of by-value data, and nothing else. */
export function follow(start: unknown, path: readonly unknown[], isOpaque: (value: unknown) => boolean): unknown {
  let value = start;
  for (const key of path) {
    if (typeof key !== "string") throw new RMICallForbiddenError("a path has only names");
    if (value === undefined || value === null || isOpaque(value)) {
      const holder = value === undefined || value === null ? value : "anything but plain data";
      throw new RMICallForbiddenError(`a pipeline cannot read ${quote(key)} of ${holder}`);
    }
    value = Object.getOwnPropertyDescriptor(value, key)?.value;
  }
  return value;
}
