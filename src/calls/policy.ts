import type { AsyncContext } from "../base/async-context.js";
import type { RMIError } from "../base/errors.js";
import type { Account } from "../base/ledger.js";
import type { ScopeHost } from "../objects/references.js";
import type { ServedCall } from "./served-call.js";

/** Decides when a session does the work that its peer asks for, and whether it does. A server supplies its own. */
export interface SessionPolicy {
  /** Is charged for all that the peer makes this side keep. */
  readonly account: Account;
  /** The context from which calls start, if they all belong to one request. Otherwise each starts from an empty one. */
  readonly asyncContext?: AsyncContext | undefined;
  readonly timeSlice?: TimeSlice;
  readonly errors?: ErrorPolicy;
  /** Whether delivery has stopped for a moment only. */
  readonly paused: boolean;
  /** Whether no call may start for now, as during a new login. */
  readonly holdsCalls?: boolean;

  /** Asked before each message is delivered. If it returns false, the policy resumes the delivery later. */
  mayDeliver(isCall: boolean): boolean;
  /** Asked before each flush. If it returns true, the policy schedules another flush later. */
  holdsReplies(): boolean;
  /** Asked when a call arrives, and again when its arguments are decoded. Each returns the refusal, if any. */
  admit(call: ServedCall): RMIError | undefined;
  admitDecoded?(call: ServedCall): RMIError | undefined;
  /** A call was refused before it reached the stages. */
  refused?(error: unknown): void;
  /** Starts a call that has waited, now or as soon as calls may start. */
  resumeCall(start: () => void): void;
  /** A call has outlasted its delivery. */
  countAsyncCall(): void;
  /** Whether so many asynchronous calls have started that their results must be sent first. It says so once. */
  takePause(): boolean;
  /** Runs the sending of an asynchronous method's result. That cannot wait, since the result could change meanwhile. */
  sendResult(send: () => void): void;
  /** See `ScopeHost.dependOn`. */
  dependOn?(other: ScopeHost): void;
}

/** A connection's share of a server's time. Costly work for the peer is done within it. */
export interface TimeSlice {
  /** Whether the slice is running now, with time left. */
  readonly isOpen: boolean;
  /** Runs that now if it may, and otherwise in the next slice, in order. */
  take(run: () => void): void;
  /** Runs work that cannot wait, and counts its time. */
  spend(run: () => void): void;
}

/** What a server hides of errors, and what it logs. */
export interface ErrorPolicy {
  /** Replaces an error whose class is not registered, wherever it is in a value. Absent if nothing is masked. */
  readonly mask: ((error: Error) => Error) | undefined;
  /** Returns what to send for something that was thrown, given what `mapError` made of it; and its id, if it is masked. */
  thrown(error: unknown, mapped: unknown, thrownBy: string | undefined): [sent: unknown, errorId?: string];
}
