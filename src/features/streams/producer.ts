import { RMIError, RMIResourceUnavailableError, expectOfPeer } from "../../base/errors.js";
import { isBytes } from "../../base/kinds.js";
import { UNSENT_ITEMS, type Charge } from "../../base/ledger.js";
import { KiB } from "../../base/limits.js";
import { tellEnd, type StreamWatcher } from "../../base/stream-watchers.js";
import { soon } from "../../base/timers.js";
import type { SessionContext, Thrower } from "../../calls/feature.js";
import { BLOB, CREDIT, END, ITEM, PART, SIGNAL, STOP, isStream } from "../../link/protocol.js";
import { plainMessage, shareBulk } from "../../link/sender.js";
import type { Scope } from "../../objects/references.js";
import { lenders } from "../../values/binary.js";
import { isCount, weigh, type Budget, type Token } from "../../values/tokens.js";
import { ValueWriter } from "../../values/writer.js";
import {
  DEMANDED,
  FIRST_WINDOW,
  entryKindOf,
  postLast,
  readInto,
  type Channel,
  type ChannelHost,
  type StreamFlags,
} from "./channel.js";

/** Larger chunks are split, so that other messages can get between their parts. */
const PART_BYTES = 256 * KiB;
/** A source is rapid after this many items, each within a millisecond; it is then given as many microtasks for each. */
const RAPID = 16;

function countStreams(references: object[] | undefined): number {
  return references ? new Set(references.filter((value) => isStream(entryKindOf(value) ?? 0))).size : 0;
}

/** The end of a channel that sends items, as far as its credit goes. */
export class Producer implements Channel {
  stopped = false;
  watchers: StreamWatcher[] | undefined;
  /** The call that returned it, directly or in an item of another stream. Its failure is reported under that name. */
  returnedBy: Thrower | undefined;
  /** Called once, if the consumer stops first or is lost. */
  onStop: ((succeeded: boolean, reason: unknown) => void) | undefined;
  /** Called once when the channel closes. `early` is false if the source came to its own end. */
  onOver: ((early: boolean, reason: unknown) => void) | undefined;
  /** The charge of the message that brought a writable. It also pays for the reason why the writable is stopped. */
  origin: Charge | undefined;
  #credit = FIRST_WINDOW;
  #awaitsStop = false;
  /** Whether the consumer has said, since it was last asked, that a reader waits. */
  #isDemanded = false;
  #lastSentAt = 0;
  #rapidItems = 0;
  #microtasksLeft = 0;
  #wake: (() => void) | undefined;
  readonly #host: ChannelHost;
  readonly #session: SessionContext;

  constructor(
    host: ChannelHost,
    readonly id: number,
    readonly kind: number,
    readonly scope: Scope,
  ) {
    this.#host = host;
    this.#session = host.session;
  }

  /** Resolves when an item may be sent, or the channel has stopped. Returns nothing if that is so already. */
  ready(): Promise<void> | undefined {
    if (this.stopped || (this.#credit > 0 && this.#host.pacer.admits(this, 0))) return undefined;
    return this.#sleep().then(() => this.ready());
  }

  wake(): void {
    this.#wake?.();
  }

  /**
   * Call it when `ready`. A byte chunk arrives whole if it fits a message, and as several chunks if not. If this returns a
   * promise, that resolves when the producer is ready again.
   */
  write(item: unknown): Promise<void> | undefined {
    if (this.watchers) for (const watcher of this.watchers) watcher.item(item);
    return isBytes(item) && item.length > this.#partBytes ? this.#writeParts(item) : this.#send(ITEM, item);
  }

  /** `awaitStop` keeps the channel open for the consumer's answer. */
  end(succeeded: boolean, value: unknown, awaitStop?: boolean): void {
    if (this.stopped || this.#awaitsStop) return this.#session.dropUnsent(value);
    tellEnd(this, succeeded ? "done" : "failed", value);
    if (awaitStop) this.#awaitsStop = true;
    else this.#close();
    postLast(this.#session, [END, this.id], succeeded, value, this.scope, this);
  }

  /** Ends it with an error, for both sides. */
  fail(error: unknown): void {
    if (this.stopped) return;
    // The peer's scope of this name may still be open, if the peer opened it just as this one closed.
    postLast(this.#session, [END, this.id], false, error, this.scope);
    tellEnd(this, "failed", error);
    this.#stop(false, error);
  }

  receive(message: Token[], budget: Budget): void {
    const [type, , operand, note] = message;
    if (type === CREDIT) {
      expectOfPeer(isCount(operand), "credit");
      this.#credit += operand;
      this.#isDemanded ||= note === DEMANDED;
      return this.wake();
    }
    expectOfPeer(type === STOP, "stream message");
    const stop = this.#session.accept(message, budget, this.scope);
    let reason: unknown;
    try {
      if (stop.ready) reason = readInto(this.origin, stop, 3, this.#session);
    } catch (error) {
      reason = error;
    }
    // A reason is only passed on, so nothing may depend on its references.
    stop.discard();
    tellEnd(this, "stopped", reason);
    this.#stop(operand === true, reason);
  }

  endUnused(): void {
    if (this.kind === SIGNAL) this.end(true, undefined);
    else if (!this.#awaitsStop)
      this.fail(new RMIResourceUnavailableError("the stream was dropped without being closed"));
  }

  abort(error: RMIError): void {
    this.fail(error);
  }

  #sleep(): Promise<void> {
    return new Promise((resolve) => (this.#wake = resolve));
  }

  /**
   * The most bytes of a chunk that one message may hold. A message may exceed its stream's credit, which keeps a few
   * streams fast. With many streams, the excess would add up to more than the peer allows to lie unread.
   */
  get #partBytes(): number {
    const { maxMessageBytes, maxBufferedBytes } = this.#session.sendLimits;
    const isCrowded = this.#host.streams * PART_BYTES > maxBufferedBytes;
    return Math.min(PART_BYTES, maxMessageBytes - 32, isCrowded ? Math.max(this.#credit, KiB) : Infinity);
  }

  /** An item that cannot be split, and that exceeds the credit by more than this stream's share, waits for a reader. */
  #needsDemand(size: number): boolean | undefined {
    const { sendLimits, peer } = this.#session;
    return (size - this.#credit) * this.#host.streams > sendLimits.maxBufferedBytes && (peer as StreamFlags).demands;
  }

  async #writeParts(chunk: Uint8Array): Promise<void> {
    const lend = lenders.get(chunk);
    for (let start = 0, itemEnd = 0; start < chunk.length && !this.stopped;) {
      const partBytes = this.#partBytes;
      // A blob's receiver joins all its items anyway.
      const itemBytes = this.kind === BLOB ? partBytes : this.#session.sendLimits.maxMessageBytes;
      if (start === itemEnd) itemEnd = Math.min(chunk.length, start + Math.floor(itemBytes));
      const part = chunk.subarray(start, (start = Math.min(itemEnd, start + Math.floor(partBytes))));
      if (lend) lenders.set(part, lend);
      await (this.#send(start === itemEnd ? ITEM : PART, part) ?? this.ready());
    }
  }

  /** The item is encoded at once, even if it must then wait, because its source may change it afterwards. */
  #send(type: number, item: unknown): Promise<void> | undefined {
    const session = this.#session;
    let sending: Promise<void> | undefined;
    const send = (): void => {
      const writer = session.writer([type, this.id]).write(item, "item");
      // This is about its weight, which is known only once it is sent.
      const size = writer.leastSize + 16 * writer.tokens.length;
      // There was capacity when its source was read. A small item cannot use that up, even with one from every stream.
      const isSmall = 16 * size * this.#host.streams < session.sendLimits.maxBufferedBytes;
      if (isSmall || (!this.#needsDemand(size) && this.#host.pacer.admits(this, size))) this.#post(writer);
      else sending = this.#postLater(writer, size, item);
    };
    try {
      if (this.stopped) session.dropUnsent(item);
      else if (session.policy.timeSlice) session.policy.timeSlice.spend(send);
      else send();
    } catch (error) {
      session.dropUnsent(item);
      throw error;
    }
    return sending;
  }

  async #postLater(writer: ValueWriter, size: number, item: unknown): Promise<void> {
    const session = this.#session;
    const charge = (change: 1 | -1): void => {
      session.account.charge(UNSENT_ITEMS, change * size);
      shareBulk(session.account, writer.tokens, change);
    };
    let isSent = false;
    charge(1);
    try {
      this.#isDemanded = false;
      if (this.#needsDemand(size)) session.link.send(plainMessage([CREDIT, this.id, 0]));
      while (!this.stopped && !this.#isDemanded && this.#needsDemand(size)) await this.#sleep();
      while (!this.stopped && !this.#host.pacer.admits(this, size)) await this.#sleep();
      if (this.stopped) return;
      this.#post(writer);
      isSent = true;
    } finally {
      charge(-1);
      if (!isSent) session.dropUnsent(item);
    }
    return this.ready();
  }

  #post(writer: ValueWriter): void {
    const now = performance.now();
    this.#rapidItems = now - this.#lastSentAt <= 1 ? this.#rapidItems + 1 : 0;
    this.#lastSentAt = now;
    if (this.#rapidItems < RAPID || writer.references) this.#session.post(writer, this.scope, this.returnedBy);
    else this.#sendWithNext(writer);
    if (writer.references) for (const watcher of this.watchers ?? []) watcher.references(writer.references);
    const weight = weigh(writer.tokens);
    this.#credit -= weight + countStreams(writer.references) * FIRST_WINDOW;
    this.#host.pacer.burst += weight;
  }

  /**
   * The link flushes in the next microtask, and a source takes several for each item, so each would get a frame of its
   * own. A source that computes between its items is not rapid, and they are not held up by that work.
   */
  #sendWithNext(writer: ValueWriter): void {
    writer.append(0);
    this.#session.link.sendLater(writer.finish());
    if (this.#microtasksLeft === 0) soon(this.#countDown);
    this.#microtasksLeft = RAPID;
  }

  readonly #countDown = (): void => {
    if (--this.#microtasksLeft > 0) soon(this.#countDown);
    else this.#session.link.scheduleFlush();
  };

  #stop(succeeded: boolean, reason: unknown): void {
    if (this.stopped) return;
    this.#close(true, reason);
    this.onStop?.(succeeded, reason);
  }

  #close(early = false, reason?: unknown): void {
    this.stopped = true;
    this.#host.remove(this);
    this.wake();
    this.onOver?.(early, reason);
  }
}
