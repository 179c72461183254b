// All that a peer can make this process hold is charged here, in bytes, for as long as it is held.
import type { RMIError } from "./errors.js";

// What it is held for.
/** Messages that are unsent or unacknowledged. */
export const OUTBOX = 0;
/** Frames that wait to be delivered, and blobs that are arriving. */
export const INBOX = 1;
/** Calls that wait or run, with their arguments and all that arrives for those later. */
export const CALLS = 2;
/** Results that are kept for pipelined calls. */
export const KEPT_RESULTS = 3;
/** Stream items and replies that the program has yet to be given. */
export const UNREAD = 4;
/** Unread messages in mailboxes. */
export const MAIL = 5;
/** The entries of a session's tables: references, classes, scopes, channels and calls that await their reply. */
export const TABLES = 6;
/** On a server: what a socket holds before it is a frame, and after it is acknowledged. */
export const SOCKET = 7;

export type Purpose = 0 | 1 | 2 | 3 | 4 | 5 | 6 | 7;

/** The program's objects that one peer holds. Their memory is not known, only their number. */
export interface Exported {
  readonly size: number;
  askToCollect(): void;
}

/** What one session holds. By itself it only counts; a server's accounts also answer to its ledger. */
export class Account {
  total = 0;
  readonly #held = [0, 0, 0, 0, 0, 0, 0, 0];

  held(purpose: Purpose): number {
    return this.#held[purpose];
  }

  /** A negative charge gives bytes back. */
  charge(purpose: Purpose, bytes: number): void {
    this.#held[purpose] += bytes;
    this.total += bytes;
  }

  /** Why it may not take on that much more, if so. */
  refusal(_bytes: number): RMIError | undefined {
    return undefined;
  }

  /** Whether it must wait for the peer to take what it has been sent, though its own limits leave room. */
  get throttled(): boolean {
    return false;
  }

  /** The peer holds one more. */
  exported?(table: Exported): void;

  /** The session has ended, and so have its calls. What is left is the program's to keep or to drop. */
  close(): void {}
}

/** The bytes of one thing that grows, and passes from one purpose to another: a message and what it brings later. */
export class Charge {
  bytes = 0;
  /** Absent while only the program holds the thing. */
  purpose: Purpose | undefined;
  /** Whether something has yet to arrive for it. */
  growing = false;
  #whole: Charge | undefined;

  constructor(readonly account: Account) {}

  /** The charge that pays for this one. */
  get payer(): Charge {
    let payer = this.#whole;
    if (!payer) return this;
    while (payer.#whole) payer = payer.#whole;
    return (this.#whole = payer);
  }

  add(bytes: number): void {
    const { payer } = this;
    payer.bytes += bytes;
    if (payer.purpose !== undefined) this.account.charge(payer.purpose, bytes);
  }

  holdFor(purpose: Purpose | undefined): void {
    if (this.purpose !== undefined) this.account.charge(this.purpose, -this.bytes);
    this.purpose = purpose;
    if (purpose !== undefined) this.account.charge(purpose, this.bytes);
  }

  /** Gives the bytes back, unless the thing has passed on to another purpose. */
  release(purpose: Purpose): void {
    if (this.purpose === purpose) this.holdFor(undefined);
  }

  /** From now on the thing is a part of another, which pays for it. */
  joinTo(whole: Charge): void {
    this.holdFor(undefined);
    this.#whole = whole;
    whole.growing ||= this.growing;
    whole.add(this.bytes);
  }
}
