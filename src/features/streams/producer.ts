import { RMIError, RMIResourceUnavailableError, expectOfPeer } from "../../base/errors.js";
import { isBytes } from "../../base/kinds.js";
import type { Charge } from "../../base/ledger.js";
import { KiB, MiB } from "../../base/limits.js";
import { soon } from "../../base/timers.js";
import type { SessionPort } from "../../calls/seams.js";
import { asRan } from "../../calls/thrown.js";
import { BLOB, CREDIT, END, ITEM, PART, PROMISE, SIGNAL, STOP, isStream } from "../../link/protocol.js";
import type { Scope } from "../../objects/references.js";
import { lenders } from "../../values/binary.js";
import { isCount, weigh, type Budget, type Token } from "../../values/tokens.js";
import { ValueWriter } from "../../values/writer.js";
import { FIRST_WINDOW, entryKindOf, postLast, readInto, type Channel, type ChannelHost } from "./channel.js";

/** Larger chunks are split, so that other messages can get between their parts. */
const PART_BYTES = 256 * KiB;
/** Whatever the credit, no more than this is queued in the transport, ahead of the next small call. */
const MAX_UNSENT = 256 * KiB;
/** A source that is always ready would never let the event loop turn, so after this much it waits for the peer. */
const MAX_BURST = MiB;
/** A source is rapid after this many items, each within a millisecond; it is then given as many microtasks for each. */
const RAPID = 16;

function countStreams(references: object[] | undefined): number {
  return references ? new Set(references.filter((value) => isStream(entryKindOf(value) ?? 0))).size : 0;
}

/** The end of a channel that sends items, as far as its credit goes. */
export class Producer implements Channel {
  stopped = false;
  /** Called once, if the consumer stops first or is lost. */
  onStop: ((succeeded: boolean, reason: unknown) => void) | undefined;
  /** Also when it comes to its own end. */
  onOver: ((early: boolean, reason: unknown) => void) | undefined;
  /** Of the message that brought a writable, which keeps the reason for which it is stopped. */
  origin: Charge | undefined;
  #credit = FIRST_WINDOW;
  #awaitsStop = false;
  #lastSentAt = 0;
  #rapidItems = 0;
  #turnsLeft = 0;
  #wake: (() => void) | undefined;
  readonly #host: ChannelHost;
  readonly #session: SessionPort;

  constructor(
    host: ChannelHost,
    readonly id: number,
    readonly kind: number,
    readonly scope: Scope,
  ) {
    this.#host = host;
    this.#session = host.session;
  }

  /** Resolves when an item may be sent, or the channel has stopped. Gives nothing if that is so already. */
  ready(): Promise<void> | undefined {
    if (this.stopped || (this.#credit > 0 && !this.#linkIsBusy())) return undefined;
    if (this.#credit > 0) this.#host.blocked.add(this);
    return new Promise<void>((resolve) => (this.#wake = resolve)).then(() => this.ready());
  }

  wake(): void {
    this.#wake?.();
  }

  /**
   * Call it when `ready`. A byte chunk arrives whole if it fits a message, and as several chunks if not. If it gives a
   * promise, that resolves when the producer is ready again.
   */
  write(item: unknown): Promise<void> | undefined {
    const partBytes = Math.min(PART_BYTES, this.#session.sendLimits.maxMessageBytes - 32);
    if (isBytes(item) && item.length > partBytes) return this.#writeParts(item, partBytes);
    this.#send(ITEM, item);
    return undefined;
  }

  /** `awaitStop` keeps the channel open for the consumer's answer. */
  end(succeeded: boolean, value: unknown, awaitStop?: boolean): void {
    if (this.stopped || this.#awaitsStop) return this.#session.dropUnsent(value);
    if (awaitStop) this.#awaitsStop = true;
    else this.#close();
    postLast(this.#session, [END, this.id], succeeded, value, this.scope, (error) => {
      if (this.kind === SIGNAL) return error;
      return asRan(this.#session.publicError(error, this.kind === PROMISE ? "(promise)" : "(stream)"));
    });
  }

  /** Ends it with an error, for both sides. */
  fail(error: unknown): void {
    if (this.stopped) return;
    // The peer's scope of this name may still be open, if it took hold just as this one closed.
    postLast(this.#session, [END, this.id], false, error, this.scope);
    this.#stop(false, error);
  }

  receive(message: Token[], budget: Budget): void {
    const [type, , operand] = message;
    if (type === CREDIT) {
      expectOfPeer(isCount(operand), "credit");
      this.#credit += operand;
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

  #linkIsBusy(): boolean {
    const { link } = this.#session;
    if (link.congested) return true;
    // Only an acknowledgement ends the wait (a timer would stall in a hidden tab), so one must be owed.
    return link.buffered > MAX_UNSENT && (link.unsent > MAX_UNSENT || this.#host.burst > MAX_BURST);
  }

  async #writeParts(chunk: Uint8Array, partBytes: number): Promise<void> {
    const itemBytes = this.kind === BLOB ? partBytes : this.#session.sendLimits.maxMessageBytes;
    const lend = lenders.get(chunk);
    for (let start = 0, itemEnd = 0; start < chunk.length && !this.stopped; await this.ready()) {
      if (start === itemEnd) itemEnd = Math.min(chunk.length, start + Math.floor(itemBytes));
      const part = chunk.subarray(start, (start = Math.min(itemEnd, start + partBytes)));
      if (lend) lenders.set(part, lend);
      this.#send(start === itemEnd ? ITEM : PART, part);
    }
  }

  #send(type: number, item: unknown): void {
    const { turn } = this.#session;
    // The item is captured now, so it cannot wait for a turn. The next one will.
    if (turn) turn.spend(() => this.#post(type, item));
    else this.#post(type, item);
  }

  #post(type: number, item: unknown): void {
    const session = this.#session;
    if (this.stopped) return session.dropUnsent(item);
    try {
      const writer = session.writer([type, this.id]).write(item, "item");
      const now = performance.now();
      this.#rapidItems = now - this.#lastSentAt <= 1 ? this.#rapidItems + 1 : 0;
      this.#lastSentAt = now;
      if (this.#rapidItems < RAPID || writer.references) session.post(writer, this.scope);
      else this.#sendWithNext(writer);
      const weight = weigh(writer.tokens);
      this.#credit -= weight + countStreams(writer.references) * FIRST_WINDOW;
      this.#host.burst += weight;
    } catch (error) {
      session.dropUnsent(item);
      throw error;
    }
  }

  /**
   * The link flushes in the next microtask, and a source takes several for each item, so each would get a frame of its
   * own. A source that computes between its items is not rapid, and they are not held up by that work.
   */
  #sendWithNext(writer: ValueWriter): void {
    writer.append(0);
    this.#session.link.sendLater(writer.finish());
    if (this.#turnsLeft === 0) soon(this.#countDown);
    this.#turnsLeft = RAPID;
  }

  readonly #countDown = (): void => {
    if (--this.#turnsLeft > 0) soon(this.#countDown);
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
