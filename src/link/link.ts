import { RMIIOFailureError, RMILimitError, expectOfPeer, type RMIError } from "../base/errors.js";
import { OUTBOX, type Account } from "../base/ledger.js";
import { KiB, MiB, limitError, type Limits } from "../base/limits.js";
import { after, every, soon, type Timer } from "../base/timers.js";
import type { Budget, Frame, Token } from "../values/tokens.js";
import { ACK, HELLO, LEAVING, PING, WELCOME } from "./protocol.js";
import { Receiver, type MessageHandler } from "./receiver.js";
import { Sender, type Message } from "./sender.js";
import { StallDetector } from "./stall-detector.js";
import {
  FRAME_WEIGHT,
  SMALL_PIECE,
  toPeerFault,
  type Attachment,
  type Ending,
  type Wire,
  type WireListener,
} from "./wire.js";

export interface Heartbeat {
  /** Milliseconds between signs of life. Default: 15,000. */
  interval: number;
  /** Milliseconds of silence after which the socket counts as broken. Default: 30,000. */
  timeout: number;
}

export interface LinkHandler extends MessageHandler {
  /** Whether it has deferred a message only for a moment, and will call `resumeDelivery` by itself. */
  readonly pausing: boolean;
  /** Called with a control message that the link does not handle itself. */
  control(message: Token[], budget: Budget): void;
  /** The last chance to add messages to this tick's frame. If it returns false, the frame waits for `scheduleFlush`. */
  beforeFlush(): boolean;
  /** The peer has acknowledged some of what was buffered. */
  capacityFreed(): void;
  /** The wire broke; the link waits for another. */
  interrupted(error: RMIError): void;
  ended(ending: Ending): void;
}

export interface LinkSettings {
  /** This side's own limits, and those that it sends within. */
  limits: Limits;
  sendLimits: Limits;
  heartbeat: Heartbeat;
  account: Account;
  /** 0 if the session ends with its first wire. */
  resumeWindow: number;
}

// An acknowledgement is sent by itself only when this much has arrived with no frame going the other way.
const ACK_BYTES = 64 * KiB;
const PROGRESS_INTERVAL = 50;

/** Ordered, exactly-once delivery of one session's messages, over one wire after another. */
export class Link implements WireListener {
  readonly sender: Sender;
  readonly receiver: Receiver;
  /** @internal In workerd, the request that its last transport belongs to. */
  home: Wire["transport"]["home"];
  /** While set, messages stay queued and only control messages are sent. Call `scheduleFlush` after clearing it. */
  outputHeld = false;
  #wire: Wire | undefined;
  readonly #handler: LinkHandler;
  readonly #settings: LinkSettings;
  /** Created when the first wire breaks. */
  #stalls: StallDetector | undefined;
  #flushScheduled = false;
  #ended = false;
  #peerIsLeaving = false;
  /** The peer's goodbye, while what came before it is still being delivered. */
  #goodbye: Ending | undefined;
  /** The heartbeat while there is a wire, and the resume window while there is none. */
  #timer: Timer | undefined;
  // Heartbeats are counted and not timed, so that a throttled timer or a jump of the clock is not blamed on the peer.
  #silentBeats = 0;
  #stalledBeats = 0;
  /** The last frame to acknowledge, the last that has been acknowledged, and the weight that has arrived since. */
  #acknowledging = 0;
  #acknowledged = 0;
  #unacknowledgedBytes = 0;
  /** How many messages had been written when this side last said that it is stuck. */
  #stuckAt = 0;
  #progressSentAt = 0;

  constructor(handler: LinkHandler, settings: LinkSettings) {
    this.#handler = handler;
    this.#settings = settings;
    this.sender = new Sender(settings.sendLimits, settings.resumeWindow > 0, settings.account);
    this.receiver = new Receiver(handler, settings.account);
  }

  /** Bytes that the transport has not yet passed on. It is Infinity while there is no transport. */
  get unsent(): number {
    return this.#wire ? (this.#wire.transport.bufferedAmount ?? 0) : Infinity;
  }

  /** Bytes unsent or unacknowledged. */
  get buffered(): number {
    return this.#settings.account.held(OUTBOX);
  }

  get congested(): boolean {
    return this.buffered >= this.#settings.sendLimits.maxBufferedBytes || this.#settings.account.throttled;
  }

  /** Why it is `congested`. */
  get congestion(): RMIError {
    const { maxBufferedBytes } = this.#settings.sendLimits;
    if (this.buffered >= maxBufferedBytes) return limitError("maxBufferedBytes", this.buffered, maxBufferedBytes);
    return new RMILimitError("the server is near limits.maxTotalBytes, and the peer has not yet read what it was sent");
  }

  /**
   * Whether that many more bytes would leave capacity for calls. What can wait, such as a stream item, asks this first.
   * If the answer is no, the peer owes an acknowledgement, after which it is worth asking again.
   */
  hasSpareCapacity(bytes: number): boolean {
    if (this.#fits(bytes)) return true;
    // The size of a queued message is overestimated until it is encoded.
    this.flush();
    return this.#fits(bytes);
  }

  #fits(bytes: number): boolean {
    const { buffered } = this;
    const most = this.#settings.sendLimits.maxBufferedBytes;
    // Below an eighth no acknowledgement is owed, so a message of any size must be let through.
    return !this.congested && (buffered < most / 8 || (buffered < most / 2 && buffered + bytes < most * 0.75));
  }

  /** In workerd, only the request that owns the transport may make calls. */
  refusal(): RMIError | undefined {
    return this.home?.refusal();
  }

  get connected(): boolean {
    return this.#wire !== undefined;
  }

  /** Whether the last resume found that the previous wire had made no progress. */
  get stuck(): boolean {
    return Boolean(this.#stalls?.failures);
  }

  /** Continues over a new wire, after the last frame that the peer has. */
  attach(wire: Wire, peerReceived: number): void {
    if (this.#wire) this.#noteBreak();
    this.#wire?.abort();
    this.#wire = wire;
    this.home = wire.transport.home;
    wire.listener = this;
    wire.limits = this.#settings.limits;
    this.#silentBeats = this.#stalledBeats = this.#stuckAt = 0;
    clearTimeout(this.#timer);
    const { interval } = this.#settings.heartbeat;
    if (interval < Infinity) this.#timer = every(interval, () => this.#beat());
    const stuckFor = this.#stalls?.resumed(this.receiver.sequence, peerReceived, this.sender.sequence);
    if (stuckFor && stuckFor > this.#settings.resumeWindow) {
      const text =
        "the connection breaks each time that one message is sent. Something on the way may limit their size";
      const ending = { error: new RMIIOFailureError(text), retry: true };
      this.sayGoodbye(ending);
      return this.#finish(ending);
    }
    if (this.#stalls?.wasStuck) wire.pieceSize = SMALL_PIECE;
    this.sender.acknowledge(peerReceived);
    this.sender.replay(wire);
    this.scheduleFlush();
    soon(() => this.#capacityFreed());
  }

  send(message: Message): void {
    if (this.#ended) return;
    if (this.sender.queue(message)) this.flush();
    else this.scheduleFlush();
  }

  /** Flushes in a microtask. A timer would add latency, and would stall in a hidden tab. */
  scheduleFlush(): void {
    if (this.#flushScheduled) return;
    this.#flushScheduled = true;
    soon(this.#flushTick);
  }

  /** Queues a message that a later `send` or `scheduleFlush` takes along, unless it fills a batch. */
  sendLater(message: Message): void {
    if (!this.#ended && this.sender.queue(message)) this.scheduleFlush();
  }

  /** Offers the handler the messages that it deferred. */
  resumeDelivery(): void {
    const { backlog } = this.receiver;
    if (this.#ended || backlog === 0) return;
    try {
      this.receiver.resume();
      if (this.receiver.backlog < backlog) this.#stalledBeats = 0;
      this.#accepted();
    } catch (cause) {
      this.fail(cause);
    }
    if (this.#goodbye && !this.#handler.pausing) this.#finish(this.#goodbye);
  }

  /** Ends the session because the peer broke a rule. */
  fail(cause: unknown): void {
    this.end({ error: toPeerFault(cause), retry: true });
  }

  /** Sends the queued messages and a goodbye, if there is a wire, and ends the session. */
  end(ending: Ending): void {
    if (this.#ended) return;
    this.flush();
    this.sayGoodbye(ending);
    this.#finish(ending);
  }

  /** Breaks the wire, as the network might. */
  interrupt(why: string): void {
    this.#wire?.close(new Error(why));
  }

  /** Sends the goodbye early, so that the peer can be given a different reason than the one that `end` reports here. */
  sayGoodbye(ending: Ending): void {
    this.#wire?.sayGoodbye(ending);
  }

  frame(frame: Frame, budget: Budget, size: number, bytes: Uint8Array, attachments?: Attachment[]): void {
    const sequence = frame[0] as number;
    const acknowledged = frame[1] as number;
    this.#silentBeats = 0;
    if (acknowledged > this.sender.acknowledged) {
      expectOfPeer(this.sender.canResumeFrom(acknowledged), "acknowledgement");
      const { traffic, transport } = this.#wire!;
      this.sender.acknowledge(acknowledged, traffic.bytesSent - (transport.bufferedAmount ?? Infinity));
      this.#stalledBeats = 0;
      this.#capacityFreed();
    }
    this.#checkBuffers();
    if (sequence === 0) return this.#control(frame[2] as Token[], budget);
    if (sequence <= this.receiver.sequence || this.#ended) return;
    // A transport that lost a frame is treated as broken, and the resume sends it again.
    if (sequence > this.receiver.sequence + 1) return this.interrupt("a frame was lost");

    this.#unacknowledgedBytes += size + FRAME_WEIGHT;
    this.receiver.accept(frame, budget, size + FRAME_WEIGHT, bytes, attachments);
    if (this.receiver.backlog === 0) this.#stalledBeats = 0;
    this.#accepted();
  }

  /** The peer's pings may be stuck behind its own large frame, so this side sends signs of life without being asked. */
  progress(): void {
    this.#silentBeats = 0;
    if (!this.#wire?.missingBytes) return;
    const now = performance.now();
    if (now - this.#progressSentAt < PROGRESS_INTERVAL) return;
    this.#progressSentAt = now;
    this.sendControl([ACK, true]);
  }

  ended(ending: Ending, deliberate: boolean): void {
    if (this.#peerIsLeaving && !deliberate) return this.ended({ retry: true }, true);
    if (!deliberate) this.#noteBreak();
    this.#wire = undefined;
    const { resumeWindow } = this.#settings;
    // What came before a goodbye still runs, such as the last calls of a page that is closing.
    if (deliberate && !ending.error && this.receiver.backlog > 0) {
      this.#goodbye = ending;
      return this.resumeDelivery();
    }
    if (deliberate || resumeWindow === 0) return this.#finish(ending);
    clearTimeout(this.#timer);
    this.#timer = after(resumeWindow, () => {
      const text = `the connection broke, and was not back within reconnect.resumeWindow (${resumeWindow} ms)`;
      this.#finish({ error: new RMIIOFailureError(text, { cause: ending.error }), retry: true });
    });
    this.#handler.interrupted(ending.error!);
  }

  #noteBreak(): void {
    (this.#stalls ??= new StallDetector()).brokeMidFrame = Boolean(this.#wire?.missingBytes);
  }

  #control(message: Token[], budget: Budget): void {
    const [type, flag] = message;
    if (type === PING) {
      if (flag) this.#acknowledging = this.receiver.sequence;
      this.sendControl([ACK, false]);
    } else if (type === ACK) {
      if (flag) this.#stalledBeats = 0;
      this.#capacityFreed();
    } else if (type === LEAVING) this.#peerIsLeaving = true;
    // When both ends say hello, the second greeting comes after the link has started.
    else if (type !== HELLO && type !== WELCOME) this.#handler.control(message, budget);
  }

  /** Acknowledgements are held back while much is waiting here, which in turn makes an honest peer stop. */
  #holdsBack(): boolean {
    return this.receiver.backlog > this.#settings.sendLimits.maxBufferedBytes / 4;
  }

  #accepted(): void {
    if (this.#holdsBack()) return this.scheduleFlush();
    this.#acknowledging = this.receiver.sequence;
    if (this.#ackIsDue()) this.scheduleFlush();
  }

  #ackIsDue(): boolean {
    const bytes = Math.min(ACK_BYTES, this.#settings.sendLimits.maxBufferedBytes / 8);
    return this.#acknowledging > this.#acknowledged && this.#unacknowledgedBytes >= bytes;
  }

  #noteAckSent(): void {
    this.#acknowledged = this.#acknowledging;
    if (this.#acknowledged === this.receiver.sequence) this.#unacknowledgedBytes = 0;
  }

  #capacityFreed(): void {
    if (this.#ended) return;
    this.resumeDelivery();
    this.#handler.capacityFreed();
  }

  #checkBuffers(): void {
    const { maxBufferedBytes, maxMessageBytes } = this.#settings.limits;
    // A peer could go on sending without acknowledgements.
    const { backlog } = this.receiver;
    if (backlog > 2 * maxBufferedBytes + maxMessageBytes + MiB) {
      throw limitError("maxBufferedBytes", backlog, maxBufferedBytes);
    }
    // It could also acknowledge frames that it never reads, or send pings and never read the answers.
    const unaccounted = (this.#wire?.transport.bufferedAmount ?? 0) - this.buffered;
    if (unaccounted > maxBufferedBytes + 4 * MiB) throw limitError("maxBufferedBytes", unaccounted, maxBufferedBytes);
  }

  readonly #flushTick = (): void => {
    if (this.#ended) return;
    const mayWrite = this.#handler.beforeFlush();
    this.#flushScheduled = false;
    if (!mayWrite) return;
    this.flush();
    if (this.#holdsBack() && this.congested && this.#stuckAt !== this.sender.written) {
      // If the peer holds back too, each would wait for the other for ever.
      this.#stuckAt = this.sender.written;
      this.sendControl([PING, true]);
    } else if (this.#ackIsDue()) this.sendControl([ACK, false]);
  };

  /** Sends the queued messages now, if there is a wire. */
  flush(): void {
    // A batch that fills while a frame is being delivered acknowledges that frame too.
    if (this.receiver.backlog === 0) this.#acknowledging = this.receiver.sequence;
    if (this.#wire && !this.outputHeld && this.sender.flush(this.#wire, this.#acknowledging)) this.#noteAckSent();
  }

  sendControl(message: Token[]): void {
    if (!this.#wire) return;
    this.#noteAckSent();
    this.#wire.sendControl(message, this.#acknowledging);
  }

  #beat(): void {
    const { heartbeat } = this.#settings;
    const maxBeats = Math.max(1, Math.ceil(heartbeat.timeout / heartbeat.interval));
    if (this.#silentBeats++ >= maxBeats) {
      return this.interrupt(`the peer was silent for heartbeat.timeout (${heartbeat.timeout} ms)`);
    }
    if (!this.congested) this.#stalledBeats = 0;
    else if (this.#stalledBeats++ >= maxBeats) return this.fail(this.congestion);
    // The ping and its answer each carry an acknowledgement, which frees the replay buffers of an idle link.
    this.sendControl([PING]);
  }

  #finish(ending: Ending): void {
    if (this.#ended) return;
    this.#ended = true;
    this.#wire = undefined;
    clearTimeout(this.#timer);
    this.receiver.stop();
    this.sender.clear();
    this.#handler.ended(ending);
  }
}
