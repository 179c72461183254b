import { RMIError, expectOfPeer, handled } from "../../base/errors.js";
import { isBytes } from "../../base/kinds.js";
import { UNREAD, type Charge } from "../../base/ledger.js";
import { MAX_STREAMS, MiB, boundError } from "../../base/limits.js";
import { Queue } from "../../base/queue.js";
import { tellEnd, type StreamWatcher } from "../../base/stream-watchers.js";
import { soon } from "../../base/timers.js";
import type { SessionContext } from "../../calls/feature.js";
import { Reply, type Inbound } from "../../calls/served-call.js";
import { CREDIT, END, ITEM, PART, STOP, isStream } from "../../link/protocol.js";
import { plainMessage } from "../../link/sender.js";
import { whenCollected } from "../../objects/collector.js";
import type { Scope } from "../../objects/references.js";
import { weigh, type Budget, type Token } from "../../values/tokens.js";
import {
  DEMANDED,
  FIRST_WINDOW,
  WILL_REOPEN,
  postLast,
  readInto,
  type Channel,
  type ChannelHost,
  type StreamFlags,
} from "./channel.js";
import { wakeFirst } from "./pacer.js";

/** Enough for 300 MB a second over a link with a round trip of 50 ms. */
const MAX_WINDOW = 16 * MiB;

/** The memory of an unread item, without its tokens. */
const ITEM_BYTES = 300;

interface Unread {
  readonly item: Inbound;
  /** The credit that it has used. */
  readonly weight: number;
  /** Whether it has had to wait, and so is charged to the ledger. */
  held: boolean;
}

interface Reader {
  resolve(result: IteratorResult<unknown>): void;
  reject(error: unknown): void;
  /** Kept, so that the stream is not collected while a read waits. */
  owner: unknown;
}

function join(parts: Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  parts.reduce((offset, part) => (whole.set(part, offset), offset + part.length), 0);
  return whole;
}

/** The end of a channel that receives items, and grants credit as the program reads them. */
export class Consumer implements Channel {
  /** What the program was given, for a channel that can arrive more than once. */
  value: unknown;
  watchers: StreamWatcher[] | undefined;
  /** Pays for what a promise or a signal brings. A stream's items are the program's, once it has read them. */
  origin: Charge | undefined;
  readonly #host: ChannelHost;
  readonly #session: SessionContext;
  /** Items stay as tokens until they are read, so their weight is their real cost. */
  readonly #items = new Queue<Unread>();
  readonly #readers = new Queue<Reader>();
  #parts: Uint8Array[] = [];
  #partsBytes = 0;
  #partsWeight = 0;
  #window = FIRST_WINDOW;
  /** What the producer may still send; what was read and not yet credited; what was read since `#timedFrom`. */
  #allowed = FIRST_WINDOW;
  #owed = 0;
  #readInWindow = 0;
  #timedFrom = 0;
  /** The shortest time from granting credit until an item used it. A probe has the time of a grant, and the credit before it. */
  #roundTrip = Infinity;
  #probe: { at: number; before: number } | undefined;
  /** No more will arrive. */
  #ended = false;
  /** After the channel was lost: the error for the reader that finds the queue empty. */
  #failure: RMIError | undefined;
  #waiting = false;
  /** Whether the producer holds an item back until it is told that a reader waits. */
  #awaitsDemand: boolean | undefined;

  constructor(
    host: ChannelHost,
    readonly id: number,
    readonly kind: number,
    readonly scope: Scope,
  ) {
    this.#host = host;
    this.#session = host.session;
  }

  /** The next item; then the producer's last value, or its error. */
  next(owner?: unknown): Promise<IteratorResult<unknown>> {
    return handled(
      new Promise((resolve, reject) => {
        this.#readers.push({ resolve, reject, owner });
        this.#serve();
      }),
    );
  }

  /** Drops what is unread, and tells the producer. */
  stop(succeeded: boolean, reason?: unknown, evenIfEnded?: boolean): void {
    tellEnd(this, "stopped", reason);
    if (!this.#ended || evenIfEnded) postLast(this.#session, [STOP, this.id], succeeded, reason, this.scope);
    this.#end();
    this.#failure = undefined;
    for (let unread; (unread = this.#take());) unread.item.discard();
    this.#dropParts();
    this.#serve();
  }

  receive(message: Token[], budget: Budget): void {
    const type = message[0];
    this.#awaitsDemand = type === CREDIT && (this.#session.peer as StreamFlags).demands;
    if (this.#awaitsDemand) return this.#serve();
    const host = this.#host;
    const { maxBufferedBytes, maxMessageBytes } = this.#session.limits;
    expectOfPeer(type === END || ((type === ITEM || type === PART) && this.#allowed > 0), "stream message");
    const item = this.#session.accept(message, budget, this.scope);
    const weight = weigh(message) + (item.kinds?.filter(isStream).length ?? 0) * FIRST_WINDOW;
    this.#allowed -= weight;
    if (this.#probe) this.#timeCredit(this.#probe, weight);
    host.unread += weight;
    const unread = { item, weight, held: false };
    this.#items.push(unread);
    if (type === END) this.#end();
    this.#serve();
    // Nothing else holds a channel that has ended, and the program may drop it without reading that end.
    if (type === END && this.watchers)
      whenCollected(this, tellEnd.bind(undefined, { watchers: this.watchers }, "stopped", undefined));
    if (this.#items.length > 0) {
      unread.held = true;
      item.hold(UNREAD);
      item.charge.add(ITEM_BYTES);
    }

    // An item may overshoot its window, and a finished stream no longer counts as open, so the sum needs a limit.
    const maxUnread = MAX_STREAMS * FIRST_WINDOW + maxBufferedBytes + maxMessageBytes;
    if (host.unread > maxUnread)
      return this.#fail(boundError("The unread data of all streams", host.unread, maxUnread));
    const refusal = (unread.held || type === PART) && this.#session.account.refusal(0);
    if (refusal) this.#fail(refusal);
  }

  willReopen(): void {
    this.#sendCredit(0, WILL_REOPEN);
  }

  endUnused(): void {
    this.stop(true);
  }

  /** Items that have arrived can still be read. */
  abort(error: RMIError): void {
    if (this.#ended) return;
    postLast(this.#session, [STOP, this.id], false, error, this.scope);
    tellEnd(this, "failed", error);
    this.#failure = error;
    this.#end();
    this.#serve();
  }

  #fail(error: unknown): void {
    const reader = this.#readers.shift();
    reader?.reject(error);
    tellEnd(this, "failed", error);
    this.stop(false, error);
    if (!reader) this.#failure = error as RMIError;
  }

  #end(): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#host.remove(this);
    this.#host.grownWindows -= this.#window - FIRST_WINDOW;
  }

  #take(): Unread | undefined {
    const unread = this.#items.shift();
    if (!unread) return undefined;
    this.#host.unread -= unread.weight;
    if (unread.held) unread.item.charge.release(UNREAD);
    return unread;
  }

  #dropParts(): void {
    const { joining, paused } = this.#host;
    this.#chargeParts(-this.#partsWeight);
    this.#partsBytes = 0;
    this.#parts = [];
    paused.delete(this);
    if (joining.delete(this)) [joining, paused].forEach(wakeFirst);
  }

  #chargeParts(weight: number): void {
    this.#partsWeight += weight;
    this.#host.partsWeight += weight;
    this.#host.unread += weight;
    this.#session.account.charge(UNREAD, weight);
  }

  #serve(): void {
    const { timeSlice } = this.#session.policy;
    while (this.#readers.length > 0 && !this.#waiting) {
      const item = this.#items.at(0)?.item;
      if (!item) {
        if (this.#awaitsDemand) this.#sendCredit(0, DEMANDED);
        this.#awaitsDemand = false;
        if (!this.#ended) return this.#grow();
        this.#dropParts();
        const reader = this.#readers.shift()!;
        if (this.#failure) reader.reject(this.#failure);
        else reader.resolve({ done: true, value: undefined });
        this.#failure = undefined;
      } else if (item.tokens[0] === PART && !this.#mayJoin()) return;
      else if (item.ready && timeSlice?.isOpen !== false) this.#deliverOldest();
      else {
        this.#waiting = true;
        const proceed = (): void => {
          this.#waiting = false;
          if (this.#items.at(0)?.item === item && this.#readers.length > 0) this.#deliverOldest();
          this.#serve();
        };
        if (item.ready) timeSlice!.take(proceed);
        else item.whenReady(proceed);
      }
    }
  }

  /**
   * Parts are credited as they are joined, so no window limits them. When they take much memory, only the oldest chunk
   * goes on. It needs nothing but its own producer to become whole, so the others do not wait for ever.
   */
  #mayJoin(): boolean {
    const { joining, paused, partsWeight } = this.#host;
    const [oldest] = joining.add(this);
    const mayJoin = oldest === this || this.#ended || partsWeight < this.#session.limits.maxBufferedBytes / 2;
    if (!mayJoin) paused.add(this);
    else if (paused.delete(this)) wakeFirst(paused);
    return mayJoin;
  }

  wake(): void {
    soon(() => this.#serve());
  }

  #deliverOldest(): void {
    const { item, weight } = this.#take()!;
    try {
      this.#deliver(item, weight);
    } catch (error) {
      item.discard();
      this.#fail(error instanceof Reply ? error.value : error);
    }
  }

  #deliver(item: Inbound, weight: number): void {
    const [type, , succeeded] = item.tokens;
    let value = readInto(this.origin, item, type === END ? 3 : 2, this.#session);
    if (item.resolved) for (const watcher of this.watchers ?? []) watcher.references(item.resolved);
    if (type === END) {
      tellEnd(this, succeeded ? "done" : "failed", value);
      this.#dropParts();
      const reader = this.#readers.shift()!;
      return succeeded ? reader.resolve({ done: true, value }) : reader.reject(value);
    }
    this.#readInWindow += weight;
    if ((this.#owed += weight) >= this.#window / 4) this.#grant();
    if (type === PART || this.#parts.length > 0) {
      expectOfPeer(isBytes(value), "stream message");
      expectOfPeer((this.#partsBytes += value.length) <= this.#session.limits.maxMessageBytes, "stream message");
      this.#parts.push(value);
      // Parts have left the window, but still take memory; tiny ones take more than their bytes.
      this.#chargeParts(weight + 256);
      if (type === PART) return;
      value = join(this.#parts);
      this.#dropParts();
    }
    if (this.watchers) for (const watcher of this.watchers) watcher.item(value);
    this.#readers.shift()!.resolve({ done: false, value });
  }

  #timeCredit(probe: { at: number; before: number }, weight: number): void {
    if (probe.before > 0) probe.before -= weight;
    else {
      this.#roundTrip = Math.min(this.#roundTrip, performance.now() - probe.at);
      this.#probe = undefined;
    }
  }

  /**
   * A reader that has to wait, though it read half a window in about a round trip, is faster than the window allows.
   * Any more window than that would only be a queue, in front of every other message.
   */
  #grow(): void {
    const host = this.#host;
    const window = this.#window;
    if (this.#readInWindow < window / 2 || window >= MAX_WINDOW) return;
    const since = this.#timedFrom;
    this.#timedFrom = performance.now();
    this.#readInWindow = 0;
    // Browsers round the time to as much as a millisecond.
    if (this.#timedFrom - since > 2 * this.#roundTrip + 1) return;
    if (host.grownWindows + window > this.#session.sendLimits.maxBufferedBytes / 2) return;
    if (this.#session.account.refusal(2 * (host.grownWindows + window))) return;
    host.grownWindows += window;
    this.#window += window;
    this.#owed += window;
    this.#grant();
  }

  #sendCredit(...operands: number[]): void {
    if (!this.#ended) this.#session.link.send(plainMessage([CREDIT, this.id, ...operands]));
  }

  #grant(): void {
    this.#sendCredit(this.#owed);
    this.#probe ??= { at: performance.now(), before: this.#allowed };
    this.#allowed += this.#owed;
    this.#owed = 0;
  }
}
