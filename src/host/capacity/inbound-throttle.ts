import { OUTBOX, SOCKET } from "../../base/ledger.js";
import { KiB } from "../../base/limits.js";
import { Queue } from "../../base/queue.js";
import { every, type Timer } from "../../base/timers.js";
import type { TransportEvents } from "../../link/transport.js";
import { FRAME_WEIGHT, LARGE_PIECE, type Wire } from "../../link/wire.js";
import { ServerAccount } from "./ledger.js";
import type { ConnectionSlice } from "./scheduler.js";

/** A larger message may be costly, so it waits for the next slice even if its connection has time left. */
const SMALL_MESSAGE = 4 * KiB;
/** While this many bytes wait, the socket is not read any further. */
const MAX_WAITING = 128 * KiB;
/** After this many control frames, such as WebSocket pings, the socket is not read until the next slice. */
const MAX_SIGNALS = 256;
/** The largest size of a control frame. */
const SIGNAL_BYTES = 131;
/** The memory of an idle socket. */
const SOCKET_BYTES = 4 * KiB;

/** Milliseconds between checks of a socket that is charged for unread bytes. No event says that they have left. */
const UNREAD_INTERVAL = 100;

/** The account and the time slice that a socket uses. They are its session's while it has one. */
export interface Tenant {
  readonly account: ServerAccount;
  readonly timeSlice: ConnectionSlice;
}

function weigh(data: unknown): number {
  return FRAME_WEIGHT + ((data as Partial<Uint8Array> | undefined)?.length ?? 0);
}

/**
 * Sits between a server's transport and its wire. It passes messages on within their connection's time slice, and large
 * ones only when the ledger has capacity for them. It also charges for the memory that the socket holds.
 */
export class InboundThrottle implements TransportEvents {
  readonly #wire: Wire;
  #tenant: Tenant;
  /** Whether the account is this throttle's own, and closes with the socket. */
  #ownsAccount = false;
  #waiting: Queue<unknown> | undefined;
  /** The transport's close, which comes after the messages that wait. */
  #closing: { error: Error | undefined } | undefined;
  #closed = false;
  #paused = false;
  #signals = 0;
  /** Whether a message or a control frame ended within the bytes that the transport will report next. */
  #sawMessage = false;
  #sawSignal = false;
  /** The bytes of the next message that the transport has received so far. */
  #arrivedBytes = 0;
  // What is charged: the messages that wait, the part of one that the transport holds beyond its parcel, what the peer
  // has acknowledged without reading it, and the parcel that is arriving.
  #waitingBytes = 0;
  #partialBytes = 0;
  #unreadBytes = 0;
  #parcelBytes = 0;
  #unreadTimer: Timer | undefined;
  /** Cancels the reservation. Set while the parcel waits for capacity. */
  #withdraw: (() => void) | undefined;

  constructor(wire: Wire, tenant: Tenant) {
    this.#wire = wire;
    this.#tenant = tenant;
    tenant.account.ledger.add(SOCKET_BYTES);
  }

  /** The bytes of the messages that have begun to arrive, and have not reached the wire in full. */
  get incompleteBytes(): number {
    return this.#waitingBytes + Math.max(this.#arrivedBytes, this.#wire.missingBytes);
  }

  get #charged(): number {
    return this.#waitingBytes + this.#partialBytes + this.#unreadBytes + this.#parcelBytes;
  }

  /** Moves the charges. No message waits for the old slice, since a client is silent until it gets the WELCOME. */
  moveTo(tenant: Tenant): void {
    this.#charge(-this.#charged);
    this.#tenant = tenant;
    this.#charge(this.#charged);
  }

  /** The wire has ended. The socket may take a while to close, and is charged for its unread bytes until then. */
  detach(): void {
    if (this.#closed || this.#ownsAccount) return;
    const { transport } = this.#wire;
    this.#dropInput();
    if (!transport.pause || this.#closing) return this.#finish();
    const account = new ServerAccount(this.#tenant.account.ledger);
    account.owner = {
      evict: () => {
        transport.abort?.();
        this.#finish();
      },
    };
    this.moveTo({ account, timeSlice: this.#tenant.timeSlice });
    this.#ownsAccount = true;
    this.#chargeUnread();
    this.#flow();
  }

  message(data: unknown): void {
    if (this.#closed) return;
    this.#sawMessage = true;
    if (this.#arrivedBytes > 0) this.#setArrived(0);
    if (this.#wire.closed) return this.#signal();
    const { timeSlice } = this.#tenant;
    const weight = weigh(data);
    if (!this.#waiting && weight <= SMALL_MESSAGE && this.#wire.missingBytes === 0 && timeSlice.begin()) {
      try {
        return this.#pass(data);
      } finally {
        timeSlice.end();
      }
    }
    (this.#waiting ??= new Queue()).push(data);
    this.#waitingBytes += weight;
    this.#charge(weight);
    this.#flow();
  }

  progress(bytes?: number): void {
    if (this.#closed) return;
    if (bytes === 0) this.#signal();
    else if (bytes) {
      // A control frame is no part of a message, but it may come between the fragments of one.
      const isPart = !this.#sawMessage && !(this.#sawSignal && bytes <= SIGNAL_BYTES);
      if (isPart) this.#setArrived(Math.min(this.#arrivedBytes + bytes, LARGE_PIECE));
    }
    if (bytes !== 0) this.#sawMessage = false;
    this.#sawSignal = bytes === 0;
    this.#wire.progress();
  }

  close(error?: Error): void {
    if (this.#closed) return;
    this.#closing ??= { error };
    if (this.#withdraw || this.#wire.closed) this.#finish();
    else this.#flow();
  }

  #signal(): void {
    if (++this.#signals === MAX_SIGNALS) this.#flow();
  }

  /** Pauses or resumes the socket, and asks for a time slice if there is work for one. */
  #flow(): void {
    if (this.#closed) return;
    const { transport } = this.#wire;
    const pauses = this.#withdraw !== undefined || this.#waitingBytes > MAX_WAITING || this.#signals >= MAX_SIGNALS;
    if (pauses !== this.#paused) {
      this.#paused = pauses;
      transport[pauses ? "pause" : "resume"]?.();
    }
    if (!this.#withdraw && (pauses || this.#waiting || this.#closing))
      this.#tenant.timeSlice.readLater(() => this.#read());
  }

  /** Passes on one message only, so that the work which it defers runs before the next message. */
  #read(): void {
    this.#signals = 0;
    if (this.#withdraw) return;
    if (this.#waiting) {
      const data = this.#waiting.shift();
      if (this.#waiting.length === 0) this.#waiting = undefined;
      this.#waitingBytes -= weigh(data);
      this.#charge(-weigh(data));
      this.#pass(data);
    } else if (this.#closing) this.#finish();
    this.#flow();
  }

  #pass(data: unknown): void {
    const wire = this.#wire;
    // Once its last piece has arrived, the session is charged for the message instead.
    if (this.#parcelBytes > 0 && weigh(data) - FRAME_WEIGHT >= wire.missingBytes) this.#dropParcel();
    wire.message(data);
    if (wire.closed) return this.detach();
    this.#chargeUnread();
    if (wire.missingBytes > 0 && this.#parcelBytes === 0) this.#reserve(wire.missingBytes);
  }

  #reserve(bytes: number): void {
    const { account } = this.#tenant;
    const granted = (): void => {
      this.#withdraw = undefined;
      this.#parcelBytes = bytes;
      this.#setArrived(this.#arrivedBytes);
      this.#flow();
    };
    this.#withdraw = account.ledger.reserve(account, bytes, granted);
    if (this.#withdraw) this.#flow();
    else granted();
  }

  #chargeUnread(): void {
    if (this.#closed) return;
    const unread = Math.max(0, (this.#wire.transport.bufferedAmount ?? 0) - this.#tenant.account.held(OUTBOX));
    if (unread !== this.#unreadBytes) this.#charge(unread - this.#unreadBytes);
    this.#unreadBytes = unread;
    if (unread > 0) this.#unreadTimer ??= every(UNREAD_INTERVAL, () => this.#chargeUnread());
    else if (this.#unreadTimer) {
      clearInterval(this.#unreadTimer);
      this.#unreadTimer = undefined;
    }
  }

  #setArrived(bytes: number): void {
    const partial = Math.max(0, bytes - this.#parcelBytes);
    this.#charge(partial - this.#partialBytes);
    this.#partialBytes = partial;
    this.#arrivedBytes = bytes;
  }

  #dropParcel(): void {
    this.#charge(-this.#parcelBytes);
    this.#parcelBytes = 0;
    this.#setArrived(this.#arrivedBytes);
  }

  #dropInput(): void {
    this.#withdraw?.();
    this.#dropParcel();
    this.#charge(-this.#waitingBytes);
    this.#waitingBytes = 0;
    this.#withdraw = this.#waiting = undefined;
  }

  #charge(bytes: number): void {
    this.#tenant.account.charge(SOCKET, bytes);
  }

  #finish(): void {
    if (this.#closed) return;
    const { account } = this.#tenant;
    this.#closed = true;
    clearInterval(this.#unreadTimer);
    this.#dropInput();
    this.#charge(-this.#charged);
    account.ledger.add(-SOCKET_BYTES);
    if (this.#ownsAccount) account.close();
    if (this.#closing) this.#wire.close(this.#closing.error);
  }
}
