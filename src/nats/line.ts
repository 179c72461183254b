import { RMIProtocolError } from "../base/errors.js";
import { MiB, checkDuration, limitError } from "../base/limits.js";
import { copyBytes } from "../base/platform.js";
import { Queue } from "../base/queue.js";
import { after, every, type Timer } from "../base/timers.js";
import type { Transport, TransportEvents } from "../link/transport.js";
import { FRAME_WEIGHT, SMALL_PIECE } from "../link/wire.js";
import type { Broker } from "./broker.js";
import { CLOSE, HEADER_BYTES, dataPacket, readHeader, type Header } from "./packets.js";

/**
 * The most that a line has on its way. NATS has no backpressure: it cuts off a subscriber that falls `max_pending`
 * (64 MiB) behind, and a resume that sent everything again at once would have it cut off again.
 */
const WINDOW = 2 * MiB;
/** Later messages are copied out of Node's buffer pool, or a peer that gives no credit could pin a slab with each. */
const MAX_PINNING_MESSAGES = 64;
const NOTHING = new Uint8Array(0);

export interface LineOptions {
  /** Milliseconds between the probes that reveal a lost message or a peer that has gone. Default: 1,000. */
  probeInterval?: number;
}

/** @internal */
export interface LineSettings {
  probeInterval: number;
  closeTimeout: number;
}

/** @internal */
export function lineSettings(options: LineOptions & { closeTimeout?: number }): LineSettings {
  const { probeInterval = 1000, closeTimeout = 10_000 } = options;
  return { probeInterval: checkDuration("probeInterval", probeInterval, 1), closeTimeout };
}

/**
 * @internal A transport between two subjects. It repairs nothing: at the first sign of a loss it closes, and the link
 * resumes over a new line.
 */
export class Line implements Transport {
  readonly acceptsViews = true;
  bufferedAmount = 0;
  /** The largest message that is put together from parts. The link sends no larger one over this transport. */
  maxMessageBytes = (): number => SMALL_PIECE;
  readonly #broker: Broker;
  readonly #subject: string;
  readonly #settings: LineSettings;
  readonly #ended: () => void;
  #events: TransportEvents | undefined;
  /** The far end's subject. Messages wait until it is known. */
  #peer: string | undefined;
  #state: "open" | "closing" | "closed" = "open";
  readonly #waiting = new Queue<Uint8Array>();
  /** How much of the first waiting message has gone. */
  #offset = 0;
  /** Bytes sent, and those of them that the peer has confirmed; bytes received, and those that it has been told of. */
  #sent = 0;
  #confirmed = 0;
  #received = 0;
  #told = 0;
  #partial: { message: Uint8Array; missing: number } | undefined;
  #probing: Timer | undefined;
  #lingering: Timer | undefined;

  /** Its owner hands `receive` what arrives on `subject`, until `ended` is called. */
  constructor(broker: Broker, subject: string, settings: LineSettings, ended: () => void) {
    this.#broker = broker;
    this.#subject = subject;
    this.#settings = settings;
    this.#ended = ended;
  }

  get peer(): string | undefined {
    return this.#peer;
  }

  open(events: TransportEvents): void {
    this.#events = events;
  }

  join(peer: string): void {
    this.#peer = peer;
    // A loss shows in the next packet, and a peer's death in the answer to it, so there always has to be a next one.
    this.#probing = every(this.#settings.probeInterval, () => this.#transmit(NOTHING, 0));
    this.#pump();
  }

  send(bytes: Uint8Array): void {
    if (this.#state !== "open") return;
    const pins = this.#waiting.length >= MAX_PINNING_MESSAGES && bytes.length < SMALL_PIECE;
    this.#waiting.push(pins ? copyBytes(bytes) : bytes);
    this.bufferedAmount += FRAME_WEIGHT + bytes.length;
    this.#pump();
  }

  close(): void {
    if (this.#state !== "open") return;
    if (this.bufferedAmount === 0 || this.#peer === undefined) return this.abort();
    this.#state = "closing";
    this.#lingering = after(this.#settings.closeTimeout, () => this.abort());
  }

  abort(): void {
    if (this.#state === "closed") return;
    this.#state = "closed";
    clearInterval(this.#probing);
    clearTimeout(this.#lingering);
    if (this.#peer !== undefined) this.#broker.publish(this.#peer, Uint8Array.of(CLOSE));
    this.#ended();
  }

  /** Ends at once, and tells the connection why. */
  fail(error: Error): void {
    const wasOpen = this.#state === "open";
    this.abort();
    if (wasOpen) this.#events?.close(error);
  }

  receive(packet: Uint8Array): void {
    const header = readHeader(packet);
    if (header) return this.#data(header, packet.subarray(HEADER_BYTES));
    // Any other kind is a late answer to a FIND.
    if (packet.length > 0 && packet[0] !== CLOSE) return;
    this.fail(new Error(packet.length > 0 ? "the peer has dropped the line" : "the peer is no longer on NATS"));
  }

  #data({ position, received, remaining }: Header, part: Uint8Array): void {
    if (position !== this.#received) return this.fail(new Error("NATS lost a message"));
    if (received < this.#confirmed || received > this.#sent) return this.#malformed();
    this.#received += part.length;
    this.#confirmed = received;
    this.#pump();
    if (this.#received - this.#told >= WINDOW / 4) this.#transmit(NOTHING, 0);
    if (part.length === 0 || this.#state !== "open") return;
    if (remaining === 0 && !this.#partial) this.#events?.message(part);
    else this.#assemble(part, remaining);
  }

  #assemble(part: Uint8Array, remaining: number): void {
    const missing = part.length + remaining;
    if (!this.#partial) {
      const limit = this.maxMessageBytes();
      if (missing > limit) return this.#events?.close(limitError("maxMessageBytes", missing, limit));
      this.#partial = { message: new Uint8Array(missing), missing };
    }
    if (missing !== this.#partial.missing) return this.#malformed();
    const { message } = this.#partial;
    message.set(part, message.length - missing);
    this.#partial.missing = remaining;
    if (remaining > 0) return;
    this.#partial = undefined;
    this.#events?.message(message);
  }

  #malformed(): void {
    // The connection answers with a goodbye that names the fault, and closes the line.
    if (this.#state === "open") this.#events?.close(new RMIProtocolError("The peer sent a malformed NATS packet"));
    this.abort();
  }

  #pump(): void {
    if (this.#peer === undefined) return;
    while (this.bufferedAmount > 0 && this.#sent - this.#confirmed < WINDOW) {
      const message = this.#waiting.at(0)!;
      const capacity = Math.max(1, this.#broker.maxPayload - HEADER_BYTES);
      const part = message.subarray(this.#offset, this.#offset + capacity);
      this.#offset += part.length;
      this.bufferedAmount -= part.length;
      this.#transmit(part, message.length - this.#offset);
      if (this.#offset < message.length) continue;
      this.#waiting.shift();
      this.bufferedAmount -= FRAME_WEIGHT;
      this.#offset = 0;
    }
    if (this.#state === "closing" && this.bufferedAmount === 0) this.abort();
  }

  #transmit(part: Uint8Array, remaining: number): void {
    if (this.#state === "closed") return;
    const packet = dataPacket({ position: this.#sent, received: this.#received, remaining }, part);
    this.#sent += part.length;
    this.#told = this.#received;
    this.#broker.publish(this.#peer!, packet, this.#subject);
  }
}
