// Counts the memory that all the sessions of one server hold, and acts as that nears limits.maxTotalBytes.
import { RMILimitError, type RMIError } from "../../base/errors.js";
import { Account, OUTBOX, SOCKET, type Exported, type Purpose } from "../../base/ledger.js";
import { KiB } from "../../base/limits.js";
import { after, soon, type Timer } from "../../base/timers.js";
import { MemoryPressure } from "./memory-pressure.js";

// Shares of the limit. Each comment says what happens to a heavy connection when the total is past that share.
/** It gets no more results or stream items until it has acknowledged those that it was sent. */
const PAUSE = 0.5;
/** It is refused whatever would add to what it holds. */
const REFUSE = 0.65;
/** Its socket is not read once it has announced a large message. Below this, the message is read and then refused. */
const STOP_READING = 0.85;
/** It is ended, heaviest first, until the total is back at STOP_READING. */
const END = 0.95;

/** A connection is light while it holds no more than this share of the free capacity. */
const LIGHT_SHARE = 1 / 128;
/** One that holds less is never ended: that would gain little, and it may be all that an idle client holds. */
const NEVER_ENDED = 64 * KiB;
/** A throttled session continues at the next acknowledgement, and a peer is sure to send one only after this much. */
const LEAST_THROTTLED = 256 * KiB;
/** If large messages wait this many milliseconds and none gets capacity, the heaviest connections are ended. */
const MAX_WAIT = 5000;

/** The session, handshake or socket that can be ended to free an account. */
export interface AccountOwner {
  evict(error: RMIError): void;
}

interface Reservation {
  readonly account: ServerAccount;
  readonly bytes: number;
  readonly granted: () => void;
}

/** The account of a session, or of a socket that has none. */
export class ServerAccount extends Account {
  /** Absent once the owner has ended, though its calls may still be running. */
  owner: AccountOwner | undefined;
  exports: Exported | undefined;
  /** The sum of all the charges so far, without the releases. It is a measure of the work that was done. */
  turnover = 0;
  #closed = false;

  constructor(readonly ledger: Ledger) {
    super();
    ledger.accounts.add(this);
  }

  override get throttled(): boolean {
    const { ledger } = this;
    return ledger.total > PAUSE * ledger.limit && this.held(OUTBOX) > LEAST_THROTTLED && !ledger.isLight(this, 0);
  }

  override charge(purpose: Purpose, bytes: number): void {
    super.charge(purpose, bytes);
    if (bytes > 0) this.turnover += bytes;
    if (!this.#closed) this.ledger.add(bytes, this);
  }

  override refusal(bytes: number): RMIError | undefined {
    return this.ledger.refusal(this, bytes);
  }

  override share(bytes: Uint8Array, change: 1 | -1): void {
    this.ledger.share(bytes, change);
  }

  override exported(table: Exported): void {
    if (!this.#closed) this.exports = table;
    this.ledger.pressure?.check();
  }

  override close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.owner = this.exports = undefined;
    this.ledger.accounts.delete(this);
    this.ledger.add(-this.total);
  }
}

export class Ledger {
  total = 0;
  readonly accounts = new Set<ServerAccount>();
  /** Absent without `promptCollections`. */
  readonly pressure: MemoryPressure | undefined;
  /** Large messages that wait for capacity, oldest first. */
  readonly #reservations = new Set<Reservation>();
  /** How many charges cover each large byte string that is being sent. */
  readonly #shares = new Map<Uint8Array, number>();
  #waitTimer: Timer | undefined;
  #reviewing = false;

  constructor(
    readonly limit: number,
    promptCollections = true,
  ) {
    if (promptCollections) this.pressure = new MemoryPressure(this, PAUSE);
  }

  /** The fixed cost of a socket or a session is added without an account. */
  add(bytes: number, account?: ServerAccount): void {
    const total = (this.total += bytes);
    if (bytes < 0) {
      if (this.#reservations.size > 0) this.#reviewSoon();
    } else if (total > END * this.limit) {
      // Each review looks at every account, so there is one only if it may find something new to end.
      const crossed = total - bytes <= END * this.limit;
      if (crossed || (account?.owner && account.total > NEVER_ENDED)) this.#reviewSoon();
    }
  }

  /** Every account is charged for shared bytes in full, so all charges but the first are taken off the total. */
  share(bytes: Uint8Array, change: 1 | -1): void {
    const earlier = this.#shares.get(bytes) ?? 0;
    const count = earlier + change;
    if (count > 0) this.#shares.set(bytes, count);
    else this.#shares.delete(bytes);
    if (earlier > 0 && count > 0) this.add(-change * bytes.length);
  }

  isLight(account: ServerAccount, bytes: number): boolean {
    return account.total + bytes <= LIGHT_SHARE * (this.limit - this.total);
  }

  refusal(account: ServerAccount, bytes: number): RMIError | undefined {
    const total = this.total + bytes;
    if (total <= REFUSE * this.limit || this.isLight(account, bytes)) return undefined;
    // Nobody else needs the capacity.
    if (this.total - account.total <= this.limit / 16 && total <= STOP_READING * this.limit) return undefined;
    this.pressure?.relieve();
    return this.#error("is among the heaviest, and is refused more for now");
  }

  /** The error for a new session, if there is no capacity for one. */
  get full(): RMIError | undefined {
    return this.total > END * this.limit ? this.#error("must wait") : undefined;
  }

  /**
   * Charges for a large message if there is capacity. Otherwise it calls `granted` later, and returns a function that
   * cancels the reservation.
   */
  reserve(account: ServerAccount, bytes: number, granted: () => void): (() => void) | undefined {
    if (this.isLight(account, bytes) || (this.#reservations.size === 0 && this.#fits(bytes))) {
      account.charge(SOCKET, bytes);
      return undefined;
    }
    const reservation = { account, bytes, granted };
    this.#reservations.add(reservation);
    this.#waitTimer ??= after(MAX_WAIT, () => this.#waitedTooLong());
    return () => {
      this.#reservations.delete(reservation);
      this.#reviewSoon();
    };
  }

  #fits(bytes: number): boolean {
    return this.total + bytes <= STOP_READING * this.limit;
  }

  #error(what: string): RMIError {
    return new RMILimitError(`the server is near its limits.maxTotalBytes of ${this.limit}. This connection ${what}`);
  }

  /** The review waits for a microtask, because the code that charges is in the middle of its bookkeeping. */
  #reviewSoon(): void {
    if (this.#reviewing) return;
    this.#reviewing = true;
    soon(() => {
      if (this.total > END * this.limit) this.#endHeaviest(this.total - STOP_READING * this.limit);
      this.#reviewing = false;
      this.#grant();
    });
  }

  #grant(): void {
    for (const reservation of this.#reservations) {
      if (!this.#fits(reservation.bytes)) break;
      this.#reservations.delete(reservation);
      this.#stopWaitTimer();
      reservation.account.charge(SOCKET, reservation.bytes);
      reservation.granted();
    }
    if (this.#reservations.size === 0) this.#stopWaitTimer();
    else this.#waitTimer ??= after(MAX_WAIT, () => this.#waitedTooLong());
  }

  #stopWaitTimer(): void {
    clearTimeout(this.#waitTimer);
    this.#waitTimer = undefined;
  }

  /** The oldest reservation counts as held, so that its own connection is ended if no other is heavier. */
  #waitedTooLong(): void {
    const [oldest] = this.#reservations;
    this.#waitTimer = undefined;
    if (oldest) this.#endHeaviest(this.total + oldest.bytes - STOP_READING * this.limit, oldest);
    this.#grant();
  }

  /** Their running calls keep their memory until they finish. It counts as freed, since ending more would not help. */
  #endHeaviest(bytes: number, wanted?: Reservation): void {
    const weightOf = (account: ServerAccount): number =>
      account.total + (account === wanted?.account ? wanted.bytes : 0);
    const heavy = [...this.accounts].filter(
      (account) => account.owner && (account.total > NEVER_ENDED || account === wanted?.account),
    );
    const earlier = new Set(this.accounts);
    const error = (): RMIError => this.#error("was among the heaviest, and was ended");
    let left = bytes;
    for (const account of heavy.sort((a, b) => weightOf(b) - weightOf(a))) {
      if (left <= 0) break;
      left -= weightOf(account);
      account.owner?.evict(error());
    }
    // The bytes that their peers have not read are now charged to their closing sockets, which must go too.
    for (const account of this.accounts) {
      if (!earlier.has(account) && account.total > NEVER_ENDED) account.owner?.evict(error());
    }
    this.pressure?.relieve();
  }
}
