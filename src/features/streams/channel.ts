// What the two ends of a channel have in common.
import type { RMIError } from "../../base/errors.js";
import { liveKindOf } from "../../base/kinds.js";
import type { Charge } from "../../base/ledger.js";
import { KiB } from "../../base/limits.js";
import type { Watchable } from "../../base/stream-watchers.js";
import { overweight } from "../../calls/admission.js";
import { publicFailure } from "../../calls/reply.js";
import type { Feature, SessionContext, Thrower } from "../../calls/feature.js";
import type { Inbound } from "../../calls/served-call.js";
import { asRan, outcomeInside } from "../../calls/thrown.js";
import type { PeerFlags } from "../../link/handshake.js";
import { BLOB, ITERABLE, PROMISE, READABLE, SIGNAL, WRITABLE } from "../../link/protocol.js";
import type { Scope } from "../../objects/references.js";
import { isByReference } from "../../objects/remote-object.js";
import type { Budget, Token } from "../../values/tokens.js";
import type { Pacer, Waiter } from "./pacer.js";

/** The credit with which every channel starts. An item that contains a stream or a blob also uses this much credit. */
export const FIRST_WINDOW = 64 * KiB;

// A CREDIT may have one of these as a fourth token, which older peers ignore.
/** The consumer will open the stream again in its next session. */
export const WILL_REOPEN = 1;
/** A reader is waiting. This answers a CREDIT from the producer, which asks for it before it sends a large item. */
export const DEMANDED = 2;

export interface StreamFlags extends PeerFlags {
  /** Whether the sender answers a producer's CREDIT with DEMANDED. */
  demands?: boolean;
}

/** The part of a session's channels that sends and receives blobs. */
export interface BlobSupport {
  read(blob: Blob): Source;
  /** Throws if the blobs of one outgoing message have too many bytes together. */
  check(bytes: number): void;
  /** Called once for each incoming message with blobs. The result takes each blob, and returns its placeholder. */
  accept(message: Inbound): { add(consumer: Channel, size: number): unknown };
}

export interface StreamsFeature extends Feature {
  readonly openBlobs?: (session: SessionContext) => BlobSupport;
}

/** Where a producer's items come from. */
export interface Source {
  next(): Promise<IteratorResult<unknown>>;
  cancel(reason: unknown): unknown;
}

/** One end of a promise, signal, stream or blob. Its id is positive on the sender's side, and negative on the other. */
export interface Channel extends Watchable {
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
  /** Absent with the feature `streams`. */
  readonly blobs: BlobSupport | undefined;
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
  /** Reads the next item of a source. */
  pull(source: Source, producer: { stopped: boolean }): Promise<IteratorResult<unknown>>;
}

/**
 * Sends an END or a STOP. A value that cannot be sent is replaced by an error that says why. `source` is the
 * producer, if the value comes from its source.
 */
export function postLast(
  session: SessionContext,
  header: Token[],
  succeeded: boolean,
  value: unknown,
  scope: Scope,
  source?: { readonly kind: number; readonly returnedBy: Thrower | undefined },
): void {
  if (session.failure) return session.dropUnsent(value);
  const unnamed = { name: source?.kind === PROMISE ? "(promise)" : "(stream)", service: undefined };
  const thrownBy = source && source.kind !== SIGNAL ? (source.returnedBy ?? unnamed) : undefined;
  const send = (ok: boolean, last: unknown): void => {
    const writer = session.writer([...header, ok]);
    // The call that opened the channel has run, whatever a failure inside the source says of itself.
    if (!ok && thrownBy) writer.outcome = outcomeInside(last);
    session.post(writer.write(last, ok ? "result" : "error"), scope);
  };
  try {
    // A signal's reason is a value that the program chose to send, so it is not masked.
    if (succeeded || source?.kind === SIGNAL) send(succeeded, value);
    else send(false, thrownBy ? asRan(session.publicError(value, thrownBy)) : session.publicError(value));
  } catch (error) {
    session.dropUnsent(value);
    send(false, publicFailure(error, "ran", Math.min(600, session.sendLimits.maxMessageBytes / 7)));
  }
}

/** Reads a value that will stay with the message that opened its channel, and charges it to that message. */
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
