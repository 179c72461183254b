import { decode, encode } from "#codec";
import {
  RMIError,
  RMIIOFailureError,
  RMIProtocolError,
  expectOfPeer,
  failureClasses,
  guarded,
  ignore,
  messageOf,
  toReason,
} from "../base/errors.js";
import { isBytes, isThenable } from "../base/kinds.js";
import { KiB, MiB, limitError, type Limits } from "../base/limits.js";
import { copyBytes } from "../base/platform.js";
import { toWellFormed } from "../base/text.js";
import { BULK_BYTES, BYTES_COST, isCount, type Budget, type Frame, type Token } from "../values/tokens.js";
import { GOODBYE, PARCEL } from "./protocol.js";
import type { Transport, TransportEvents } from "./transport.js";

/** A larger frame is announced, so that its receiver can refuse it at once or show that it is still arriving. */
export const SMALL_PIECE = 64 * KiB;
/** No transport message is larger. */
export const LARGE_PIECE = 4 * MiB;
export const MAX_ATTACHMENTS = 64;
const GOODBYE_TEXT = 300;
/** The space for a frame's own numbers, around a message that is just within maxMessageBytes. */
const FRAME_OVERHEAD = 32;
/** The heap that a frame takes beyond its bytes while it waits. Both ends count it, so they agree on what is buffered. */
export const FRAME_WEIGHT = 512;

export interface Traffic {
  bytesSent: number;
  bytesReceived: number;
  framesSent: number;
  framesReceived: number;
}

export function noTraffic(): Traffic {
  return { bytesSent: 0, bytesReceived: 0, framesSent: 0, framesReceived: 0 };
}

/** Bytes that belong at a position in the last message of a frame. */
export type Attachment = [position: number, bytes: Uint8Array];

/** Why a wire or a session ends. */
export interface Ending {
  /** Absent when one side simply closed. */
  error?: RMIError;
  /** Whether a client may reconnect. */
  retry: boolean;
  /** The reason to send to the peer, and the one that the peer sent with a close that had no error. */
  reason?: string | undefined;
  peerReason?: string | undefined;
}

export interface WireListener {
  /** Called with a frame that starts with two counts, and with its bytes. If this throws, the wire ends. */
  frame(frame: Frame, budget: Budget, size: number, bytes: Uint8Array, attachments?: Attachment[]): void;
  /** Part of a large frame has arrived. */
  progress?(): void;
  /** `deliberate` is false if the transport broke, and true after a goodbye, in either direction. */
  ended(ending: Ending, deliberate: boolean): void;
}

/** A large frame that is arriving: a header, and then the CBOR and each attachment, in pieces. */
interface Parcel {
  header: number[];
  size: number;
  /** The bytes that have yet to come. */
  missing: number;
  parts: Uint8Array[];
  /** The part that is arriving in pieces, and how much of it has. */
  part: Uint8Array | undefined;
  filled: number;
}

/** Converts what was thrown while handling a peer's frame into the error that ends its session. */
export function toPeerFault(cause: unknown): RMIError {
  return cause instanceof RMIError ? cause : new RMIProtocolError(messageOf(cause), { cause });
}

export function unpack(bytes: Uint8Array, attachments: Attachment[] | undefined, budget: Budget): Frame {
  const frame = decode(bytes, budget);
  const last = frame[frame.length - 1];
  expectOfPeer(isCount(frame[0]) && isCount(frame[1]) && Array.isArray(last), "frame");
  attachments?.forEach(([position, part]) => {
    expectOfPeer(last[position] === null && part.length >= BULK_BYTES, "parcel");
    last[position] = part;
    budget.items -= BYTES_COST;
  });
  return frame;
}

/** Sends and receives frames over one transport, and splits large ones into pieces. */
export class Wire implements TransportEvents {
  /** The largest transport message that the peer wants. */
  pieceSize = SMALL_PIECE;
  traffic = noTraffic();
  closed = false;
  #parcel: Parcel | undefined;

  constructor(
    readonly transport: Transport,
    public limits: Limits,
    public listener: WireListener,
  ) {}

  /** What has yet to come of the parcel that is arriving, if any. */
  get missingBytes(): number {
    return this.#parcel?.missing ?? 0;
  }

  open(): void {
    this.#watch(this.transport.open(this));
  }

  /** `once` says that the attachments will not be sent again. */
  send(frame: Uint8Array, attachments?: Attachment[], once?: boolean): void {
    this.traffic.framesSent++;
    if (!attachments && frame.length <= SMALL_PIECE) return this.#write(frame);
    try {
      if (!this.transport.together) this.#sendParcel(frame, attachments, once);
      else this.#watch(this.transport.together(this.#sendParcel.bind(this, frame, attachments, once)));
    } catch (error) {
      this.#watch(Promise.reject(error));
    }
  }

  #sendParcel(frame: Uint8Array, attachments: Attachment[] | undefined, once?: boolean): void {
    const header = [PARCEL, frame.length];
    const parts = [frame];
    const pieceSize = Math.min(this.pieceSize, this.transport.maxPieceSize ?? Infinity);
    for (const [position, bytes] of attachments ?? []) {
      header.push(position, bytes.length);
      parts.push(bytes);
    }
    this.#write(encode([0, 0, header]));
    for (const part of parts) {
      if (once && !this.closed && this.transport.move?.(part)) {
        this.traffic.bytesSent += part.length;
        continue;
      }
      for (let start = 0; start < part.length; start += pieceSize) this.#write(part.subarray(start, start + pieceSize));
    }
  }

  sendControl(message: Token[], acknowledged = 0): void {
    this.send(encode([0, acknowledged, message]));
  }

  /** Sends the reason to the peer, and closes. The listener is not called. */
  sayGoodbye({ error, retry, reason }: Ending): void {
    if (this.closed) return;
    const text = toWellFormed(error?.message.slice(0, GOODBYE_TEXT) ?? "");
    this.sendControl([GOODBYE, retry, error?.name ?? null, text, ...(reason ? [reason] : [])]);
    this.#shut("close");
  }

  /** Drops the transport without a goodbye. The listener is not called. */
  abort(): void {
    if (!this.closed) this.#shut(this.transport.abort ? "abort" : "close");
  }

  message(data: unknown): void {
    if (this.closed) return;
    try {
      expectOfPeer(isBytes(data) && data.length > 0, "frame: it is text, or empty");
      this.traffic.bytesReceived += data.length;
      if (this.#parcel) this.#piece(this.#parcel, data);
      else this.#frame(data, data.length);
    } catch (cause) {
      this.fail(toPeerFault(cause));
    }
  }

  progress(): void {
    if (!this.closed) this.listener.progress?.();
  }

  close(cause?: Error): void {
    if (this.closed) return;
    // A transport that raises one of our errors has caught the peer breaking a rule.
    if (cause instanceof RMIError && !(cause instanceof RMIIOFailureError)) return this.fail(cause);
    this.abort();
    const error = new RMIIOFailureError(cause?.message ?? "the connection broke", cause && { cause });
    this.listener.ended({ error, retry: true }, false);
  }

  /** Ends the wire because the peer broke a rule. */
  fail(error: RMIError): void {
    if (this.closed) return;
    const ending = { error, retry: true };
    this.sayGoodbye(ending);
    this.listener.ended(ending, true);
  }

  #write(bytes: Uint8Array): void {
    if (this.closed) return;
    this.traffic.bytesSent += bytes.length;
    try {
      const result: unknown = this.transport.send(this.transport.acceptsViews ? bytes : copyBytes(bytes));
      if (result !== undefined) this.#watch(result);
    } catch (error) {
      // It is reported later, because the sender is in the middle of its bookkeeping.
      this.#watch(Promise.reject(error));
    }
  }

  /** A program's own transport may have asynchronous methods. If one fails, the transport is broken. */
  #watch(result: unknown): void {
    if (isThenable(result)) result.then(undefined, (cause) => this.close(new Error(messageOf(cause), { cause })));
  }

  #shut(how: "close" | "abort"): void {
    this.closed = true;
    guarded(() => this.transport[how]!(), ignore);
  }

  #checkSize(size: number): void {
    const { maxMessageBytes } = this.limits;
    if (size > maxMessageBytes + FRAME_OVERHEAD) throw limitError("maxMessageBytes", size, maxMessageBytes);
  }

  #frame(bytes: Uint8Array, size: number, attachments?: Attachment[]): void {
    this.#checkSize(size);
    const budget = { items: this.limits.maxItems };
    const frame = unpack(bytes, attachments, budget);
    if (frame[0] === 0) {
      expectOfPeer(frame.length === 3, "frame");
      const control = frame[2] as Token[];
      if (control[0] === PARCEL && !attachments) return this.#startParcel(control);
      if (control[0] === GOODBYE) return this.#receiveGoodbye(control);
    }
    this.traffic.framesReceived++;
    this.listener.frame(frame, budget, size, bytes, attachments);
  }

  #receiveGoodbye([, retry, name, text, reason]: Token[]): void {
    const Failure = failureClasses.get(name) ?? RMIError;
    const error = name === null ? undefined : new Failure(typeof text === "string" ? text.slice(0, GOODBYE_TEXT) : "");
    const peerReason = toReason(reason);
    if (error && peerReason) error.reason = peerReason;
    this.#shut("close");
    this.listener.ended({ error, retry: retry === true, peerReason }, true);
  }

  #startParcel(header: Token[]): void {
    expectOfPeer(header.length % 2 === 0 && header.length <= 2 + 2 * MAX_ATTACHMENTS, "parcel");
    expectOfPeer(header.every(isCount) && !header.includes(0), "parcel");
    let size = 0;
    for (let index = 1; index < header.length; index += 2) size += header[index];
    this.#checkSize(size);
    this.#parcel = { header, size, missing: size, parts: [], part: undefined, filled: 0 };
  }

  #piece(parcel: Parcel, piece: Uint8Array): void {
    const { header, parts } = parcel;
    const size = header[2 * parts.length + 1];
    expectOfPeer(parcel.filled + piece.length <= size, "parcel");
    parcel.missing -= piece.length;
    if (piece.length < size) (parcel.part ??= new Uint8Array(size)).set(piece, parcel.filled);
    if ((parcel.filled += piece.length) === size) {
      parts.push(parcel.part ?? piece);
      parcel.part = undefined;
      parcel.filled = 0;
    }
    if (2 * parts.length < header.length) return this.progress();
    this.#parcel = undefined;
    const attachments = parts.slice(1).map((part, index): Attachment => [header[2 * index + 2], part]);
    this.#frame(parts[0], parcel.size, attachments);
  }
}
