import type { AsyncContext } from "../base/async-context.js";
import type { RMIError } from "../base/errors.js";
import type { Account } from "../base/ledger.js";
import type { MethodKey, ScopeHost } from "../objects/references.js";
import type { Turn } from "./seams.js";

/** A server's say over one of its sessions. */
export interface Supervisor {
  readonly account: Account;
  /** That from which its calls start, if they all belong to one request. */
  readonly asyncContext?: AsyncContext | undefined;
  readonly turn: Turn & {
    /** Runs that in a later turn, after all that `take` has been given. */
    deliverLater(run: () => void): void;
  };
  /** Whether calls must wait undelivered. It resumes the delivery itself. */
  readonly holdsCalls: boolean;
  /** Asked for each call that arrives. Gives the refusal, if any. */
  admit(call: { ended: (() => void) | undefined }): RMIError | undefined;
  /** References are being relayed between this session and that one. */
  reliesOn(other: ScopeHost): void;
  refused(error: unknown): void;
  /** Runs the sending of an asynchronous method's result, which cannot wait for a turn, and counts its time. */
  sendResult(method: MethodKey, send: () => void): void;
  /** Whether that has been slow for this method. */
  hasCostlyResults(method: MethodKey): boolean;
}

/** What a server hides of errors, and what it logs. */
export interface ErrorPolicy {
  /** For an error whose class is not registered, wherever it stands in a value. Absent if nothing is masked. */
  readonly mask: ((error: Error) => Error) | undefined;
  /** What to send for something that was thrown, given what `mapError` made of it; and its id, if it is masked. */
  thrown(error: unknown, mapped: unknown, thrownBy: string | undefined): [sent: unknown, errorId?: string];
}
