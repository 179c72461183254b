import { expectOfPeer, type RMIError } from "../../base/errors.js";
import { OUTBOX } from "../../base/ledger.js";
import { limitError } from "../../base/limits.js";
import { soon } from "../../base/timers.js";
import type { LinkHandler, LinkSettings } from "../../link/link.js";
import { Receiver } from "../../link/receiver.js";
import { Sender, type Message } from "../../link/sender.js";
import type { WiredLink } from "../../link/session-link.js";
import { FRAME_WEIGHT, toPeerFault, type Attachment, type Ending, type Wire } from "../../link/wire.js";
import type { Budget, Frame, Token } from "../../values/tokens.js";

/**
 * The link of a session that lasts for one HTTP request. It has one wire and never resumes, so it needs no heartbeat
 * and no acknowledgements: a frame is freed as soon as the transport has passed it on.
 */
export class OneShotLink implements WiredLink {
  // These two are for resuming and for a later login, which this link never does.
  readonly stuck = false;
  outputHeld = false;
  readonly sender: Sender;
  readonly receiver: Receiver;
  readonly #handler: LinkHandler;
  readonly #settings: LinkSettings;
  #wire: Wire | undefined;
  #flushScheduled = false;
  #ended = false;
  /** Set once the peer has sent its last message. */
  #isIdle: (() => boolean) | undefined;

  constructor(handler: LinkHandler, settings: LinkSettings) {
    this.#handler = handler;
    this.#settings = settings;
    this.sender = new Sender(settings.sendLimits, false, settings.account);
    this.receiver = new Receiver(handler, settings.account);
  }

  get connected(): boolean {
    return this.#wire !== undefined;
  }

  get unsent(): number {
    return this.#wire?.transport.bufferedAmount ?? 0;
  }

  get buffered(): number {
    return this.#settings.account.held(OUTBOX);
  }

  get congested(): boolean {
    return this.buffered >= this.#settings.sendLimits.maxBufferedBytes || this.#settings.account.throttled;
  }

  get congestion(): RMIError {
    return limitError("maxBufferedBytes", this.buffered, this.#settings.sendLimits.maxBufferedBytes);
  }

  /** If the answer is no, the session is told when the transport has drained. */
  hasSpareCapacity(bytes: number): boolean {
    const { buffered } = this;
    return buffered === 0 || (!this.congested && buffered + bytes < this.#settings.sendLimits.maxBufferedBytes / 2);
  }

  attach(wire: Wire): void {
    this.#wire = wire;
    wire.listener = this;
    wire.limits = this.#settings.limits;
    if (this.sender.queued > 0) this.scheduleFlush();
  }

  send(message: Message): void {
    if (this.#ended) return;
    if (this.sender.queue(message)) this.#write();
    this.scheduleFlush();
  }

  sendLater(message: Message): void {
    this.send(message);
  }

  scheduleFlush(): void {
    if (this.#flushScheduled) return;
    this.#flushScheduled = true;
    soon(() => this.#flush());
  }

  resumeDelivery(): void {
    if (this.#ended || this.receiver.backlog === 0) return;
    try {
      this.receiver.resume();
    } catch (cause) {
      this.fail(cause);
    }
    this.idle();
  }

  /** The transport has passed on all that it was given. */
  drained(): void {
    const { sender } = this;
    if (sender.acknowledged === sender.sequence) return;
    sender.acknowledge(sender.sequence, Infinity);
    this.resumeDelivery();
    this.#handler.capacityFreed();
  }

  /** The peer will send nothing more, so the session ends once every message is delivered and `isIdle` is true. */
  endWhen(isIdle: () => boolean): void {
    this.#isIdle = isIdle;
    this.idle();
  }

  /** The session has no running call at this moment. */
  idle(): void {
    if (this.#isIdle) this.scheduleFlush();
  }

  fail(cause: unknown): void {
    this.end({ error: toPeerFault(cause), retry: true });
  }

  end(ending: Ending): void {
    if (this.#ended) return;
    this.#write();
    this.sayGoodbye(ending);
    this.ended(ending);
  }

  /** There is no other wire to go on with, so this ends the session. */
  interrupt(why: string): void {
    this.#wire?.close(new Error(why));
  }

  sendControl(message: Token[]): void {
    this.#wire?.sendControl(message);
  }

  sayGoodbye(ending: Ending): void {
    this.#wire?.sayGoodbye(ending);
  }

  frame(frame: Frame, budget: Budget, size: number, bytes: Uint8Array, attachments?: Attachment[]): void {
    // Control messages are about resuming, heartbeats and later logins, and this link has none of those.
    if (frame[0] === 0) return;
    expectOfPeer(frame[0] === this.receiver.sequence + 1, "frame: it is out of order");
    this.receiver.accept(frame, budget, size + FRAME_WEIGHT, bytes, attachments);
  }

  ended(ending: Ending): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#wire = undefined;
    this.receiver.stop();
    this.sender.clear();
    this.#handler.ended(ending);
  }

  #flush(): void {
    if (this.#ended) return;
    const mayWrite = this.#handler.beforeFlush();
    this.#flushScheduled = false;
    if (!mayWrite) return;
    if (this.receiver.backlog === 0 && this.#isIdle?.()) return this.end({ retry: false });
    this.#write();
    if (this.unsent === 0) this.drained();
  }

  #write(): void {
    if (this.#wire) this.sender.flush(this.#wire, this.receiver.sequence);
  }
}
