import { RMIError, expectOfPeer } from "../errors.js";
import { KiB, MiB } from "../limits.js";
import { BLOB, CREDIT, END, ITEM, PART, SIGNAL, STOP } from "../link/protocol.js";
import { soon } from "../link/timers.js";
import type { Scope } from "../objects/scope.js";
import { isCount, weigh, type Budget, type Token } from "../values/tokens.js";
import { ValueWriter } from "../values/writer.js";
import { Arrival } from "./arrival.js";
import type { Channel } from "./channels.js";
import { mapError, type CallContext } from "./context.js";
import { post } from "./departure.js";
import { publicFailure } from "./reply.js";
import { dropUnsent } from "./unsent.js";

/** The credit with which every channel starts. An item that opens a stream or a blob is charged that one's too. */
export const FIRST_WINDOW = 64 * KiB;
/** Larger chunks are split, so that other messages can get between their parts. */
const PART_BYTES = 256 * KiB;
/** Whatever the credit, no more than this is queued in the transport, ahead of the next small call. */
const MAX_UNSENT = 256 * KiB;
/** A source that is always ready would never let the event loop turn, so after this much it waits for the peer. */
const MAX_BURST = MiB;
/** A source is rapid after this many items, each within a millisecond; it is then given as many microtasks for each. */
const RAPID = 16;

/** Sends an END or a STOP. A value that cannot travel is replaced by the failure that says so. */
export function postLast(
  context: CallContext,
  header: Token[],
  succeeded: boolean,
  value: unknown,
  scope: Scope,
  isSignal?: boolean,
): void {
  if (context.failure) return dropUnsent(context, value);
  const send = (ok: boolean, last: unknown): void => {
    post(context, new ValueWriter([...header, ok], context).write(last, ok ? "result" : "error"), scope);
  };
  try {
    send(succeeded, succeeded || isSignal ? value : mapError(context, value));
  } catch (error) {
    dropUnsent(context, value);
    send(false, publicFailure(error, "ran", Math.min(600, context.limits.maxMessageBytes / 7)));
  }
}

/** The end of a channel that sends items, as far as its credit goes. */
export class Producer implements Channel {
  stopped = false;
  /** Called once, if the consumer stops first or is lost. */
  onStop: ((succeeded: boolean, reason: unknown) => void) | undefined;
  #credit = FIRST_WINDOW;
  #awaitsStop = false;
  #lastSentAt = 0;
  #rapidItems = 0;
  #turnsLeft = 0;
  #wake: (() => void) | undefined;
  readonly #context: CallContext;

  constructor(
    context: CallContext,
    readonly id: number,
    readonly kind: number,
    readonly scope: Scope,
  ) {
    this.#context = context;
  }

  /** Resolves when an item may be sent, or the channel has stopped. Gives nothing if that is so already. */
  ready(): Promise<void> | undefined {
    if (this.stopped || (this.#credit > 0 && !this.#linkIsBusy())) return undefined;
    if (this.#credit > 0) this.#context.channels.blocked.add(this);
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
    const partBytes = Math.min(PART_BYTES, this.#context.limits.maxMessageBytes - 32);
    if (item instanceof Uint8Array && item.length > partBytes) return this.#writeParts(item, partBytes);
    this.#send(ITEM, item);
    return undefined;
  }

  /** `awaitStop` keeps the channel open for the consumer's answer. */
  end(succeeded: boolean, value: unknown, awaitStop?: boolean): void {
    if (this.stopped || this.#awaitsStop) return dropUnsent(this.#context, value);
    if (awaitStop) this.#awaitsStop = true;
    else this.#close();
    postLast(this.#context, [END, this.id], succeeded, value, this.scope, this.kind === SIGNAL);
  }

  /** Ends it with an error, for both sides. */
  fail(error: unknown): void {
    if (this.stopped) return;
    // The peer's scope of this name may still be open, if it took hold just as this one closed.
    postLast(this.#context, [END, this.id], false, error, this.scope);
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
    const arrival = new Arrival(this.#context, message, budget, this.scope);
    let reason: unknown;
    try {
      if (arrival.ready) reason = arrival.readOne(3);
    } catch (error) {
      reason = error;
    }
    // A reason is only passed on, so nothing may depend on its references.
    arrival.discard();
    this.#stop(operand === true, reason);
  }

  abort(error: RMIError): void {
    this.fail(error);
  }

  #linkIsBusy(): boolean {
    const { link, channels } = this.#context;
    if (link.congested) return true;
    // Only an acknowledgement ends the wait (a timer would stall in a hidden tab), so one must be owed.
    return link.sender.buffered > MAX_UNSENT && (link.unsent > MAX_UNSENT || channels.burst > MAX_BURST);
  }

  async #writeParts(chunk: Uint8Array, partBytes: number): Promise<void> {
    const itemBytes = this.kind === BLOB ? partBytes : this.#context.limits.maxMessageBytes;
    for (let start = 0, itemEnd = 0; start < chunk.length && !this.stopped; await this.ready()) {
      if (start === itemEnd) itemEnd = Math.min(chunk.length, start + Math.floor(itemBytes));
      const part = chunk.subarray(start, (start = Math.min(itemEnd, start + partBytes)));
      this.#send(start === itemEnd ? ITEM : PART, part);
    }
  }

  #send(type: number, item: unknown): void {
    const context = this.#context;
    if (this.stopped) return dropUnsent(context, item);
    try {
      const writer = new ValueWriter([type, this.id], context).write(item, "item");
      const now = performance.now();
      this.#rapidItems = now - this.#lastSentAt <= 1 ? this.#rapidItems + 1 : 0;
      this.#lastSentAt = now;
      let streams = 0;
      if (this.#rapidItems < RAPID || writer.references) streams = post(context, writer, this.scope);
      else this.#sendWithNext(writer);
      const weight = weigh(writer.tokens);
      this.#credit -= weight + streams * FIRST_WINDOW;
      context.channels.burst += weight;
    } catch (error) {
      dropUnsent(context, item);
      throw error;
    }
  }

  /**
   * The link flushes in the next microtask, and a source takes several for each item, so each would get a frame of its
   * own. A source that computes between its items is not rapid, and they are not held up by that work.
   */
  #sendWithNext(writer: ValueWriter): void {
    const { link } = this.#context;
    writer.append(0);
    if (link.sender.queue(writer.finish())) link.scheduleFlush();
    if (this.#turnsLeft === 0) soon(this.#countDown);
    this.#turnsLeft = RAPID;
  }

  readonly #countDown = (): void => {
    if (--this.#turnsLeft > 0) soon(this.#countDown);
    else this.#context.link.scheduleFlush();
  };

  #stop(succeeded: boolean, reason: unknown): void {
    if (this.stopped) return;
    this.#close();
    this.onStop?.(succeeded, reason);
  }

  #close(): void {
    this.stopped = true;
    this.#context.channels.remove(this);
    this.wake();
  }
}
