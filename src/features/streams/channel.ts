// What the two ends of a channel have in common.
import type { RMIError } from "../../base/errors.js";
import { liveKindOf } from "../../base/kinds.js";
import type { Charge } from "../../base/ledger.js";
import { KiB } from "../../base/limits.js";
import { overweight } from "../../calls/admission.js";
import { publicFailure } from "../../calls/reply.js";
import { outcomeInside } from "../../calls/thrown.js";
import type { SessionContext } from "../../calls/feature.js";
import type { Inbound } from "../../calls/served-call.js";
import { BLOB, ITERABLE, PROMISE, READABLE, SIGNAL, WRITABLE } from "../../link/protocol.js";
import type { Scope } from "../../objects/references.js";
import { isByReference } from "../../objects/remote-object.js";
import type { Budget, Token } from "../../values/tokens.js";
import type { Pacer, Waiter } from "./pacer.js";

/** The credit with which every channel starts. An item that opens a stream or a blob is charged that one's too. */
export const FIRST_WINDOW = 64 * KiB;

/** One end of a live value. Its id is positive on the side that sent the value, and negative on the other. */
export interface Channel {
  readonly id: number;
  readonly kind: number;
  readonly scope: Scope;
  receive(message: Token[], budget: Budget): void;
  /** Its value was refused or collected. */
  endUnused(): void;
  /** Its scope or its session has ended. */
  abort(error: RMIError): void;
}

/** What the channels of one session share. */
export interface ChannelHost {
  readonly session: SessionContext;
  readonly pacer: Pacer;
  /** The number of open streams, in both directions. */
  readonly streams: number;
  /** The consumers that are joining the parts of a chunk, oldest first, and those of them that have had to pause. */
  readonly joining: Set<Waiter>;
  readonly paused: Set<Waiter>;
  /** The memory of all their parts. */
  partsWeight: number;
  /** The credit that unread items have used, and how far all windows have grown. */
  unread: number;
  grownWindows: number;
  remove(channel: Channel): void;
}

/** Sends an END or a STOP. A value that cannot travel is replaced by the failure that says so. */
export function postLast(
  session: SessionContext,
  header: Token[],
  succeeded: boolean,
  value: unknown,
  scope: Scope,
  toPublic = (error: unknown): unknown => session.publicError(error),
  isSourceError = false,
): void {
  if (session.failure) return session.dropUnsent(value);
  const send = (ok: boolean, last: unknown): void => {
    const writer = session.writer([...header, ok]);
    // The call that opened the channel has run, whatever a failure inside the source says of itself.
    if (!ok && isSourceError) writer.outcome = outcomeInside(last);
    session.post(writer.write(last, ok ? "result" : "error"), scope);
  };
  try {
    send(succeeded, succeeded ? value : toPublic(value));
  } catch (error) {
    session.dropUnsent(value);
    send(false, publicFailure(error, "ran", Math.min(600, session.sendLimits.maxMessageBytes / 7)));
  }
}

/** Reads a value that will stay with the message that opened its channel, and so is charged to that one. */
export function readInto(
  origin: Charge | undefined,
  message: Inbound,
  start: number,
  session: SessionContext,
): unknown {
  const value = message.readOne(start);
  if (!origin) return value;
  const { purpose } = origin.payer;
  const refusal =
    purpose !== undefined && (overweight(session, 4, purpose) ?? session.account.refusal(message.unpaidWeight));
  if (refusal) throw refusal;
  message.charge.joinTo(origin);
  return value;
}

const entryKinds = {
  promise: PROMISE,
  signal: SIGNAL,
  iterable: ITERABLE,
  readable: READABLE,
  writable: WRITABLE,
  blob: BLOB,
};

export function entryKindOf(value: object): number | undefined {
  return isByReference(value) ? undefined : entryKinds[liveKindOf(value)!];
}
