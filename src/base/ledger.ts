// Everything that a peer can make this process hold is charged here, in bytes, for as long as it is held.
import type { RMIError } from "./errors.js";

// The purposes for which memory is held.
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
/** Stream items that their source has produced, and that wait for capacity on the link. */
export const UNSENT_ITEMS = 8;

export type Purpose = 0 | 1 | 2 | 3 | 4 | 5 | 6 | 7 | 8;

/** The program's objects that one peer holds. Their memory is not known, only their number. */
export interface Exported {
  readonly size: number;
  askToCollect(): void;
}

/** What one session holds. This class only counts. A server's subclass also reports to the server-wide ledger. */
export class Account {
  total = 0;
  readonly #held = [0, 0, 0, 0, 0, 0, 0, 0, 0];

  held(purpose: Purpose): number {
    return this.#held[purpose];
  }

  /** A negative charge releases bytes. */
  charge(purpose: Purpose, bytes: number): void {
    this.#held[purpose] += bytes;
    this.total += bytes;
  }

  /** Returns an error if the session may not hold that many more bytes. */
  refusal(_bytes: number): RMIError | undefined {
    return undefined;
  }

  /** Whether the session must wait for acknowledgements before it sends more, although it is within its own limits. */
  get throttled(): boolean {
    return false;
  }

  /**
   * Says that a charge covers this byte string (1), or no longer does (-1). Many sessions can hold the same one, as
   * with a `PreEncoded` value. Each is charged for it in full, but a server's total counts it once.
   */
  share?(bytes: Uint8Array, change: 1 | -1): void;

  /** Called when the peer is given a reference to one more object. */
  exported?(table: Exported): void;

  /** The session has ended, and so have its calls. What is left is the program's to keep or to drop. */
  close(): void {}
}

/** The memory of a message and of what arrives for it later. It can grow, and can move from one purpose to another. */
export class Charge {
  bytes = 0;
  /** Absent while only the program holds the message. */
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

  /** Releases the bytes, unless they have moved on to another purpose. */
  release(purpose: Purpose): void {
    if (this.purpose === purpose) this.holdFor(undefined);
  }

  /** Makes this charge a part of another, which pays for it from now on. */
  joinTo(whole: Charge): void {
    this.holdFor(undefined);
    this.#whole = whole;
    whole.growing ||= this.growing;
    whole.add(this.bytes);
  }
}
