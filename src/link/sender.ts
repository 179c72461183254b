import { encode, recycle } from "#codec";
import { isBytes } from "../base/kinds.js";
import { OUTBOX, type Account } from "../base/ledger.js";
import { KiB, type Limits } from "../base/limits.js";
import { appended } from "../base/lists.js";
import { copyBytes } from "../base/platform.js";
import { Queue } from "../base/queue.js";
import { BULK_BYTES, type Frame, type Token } from "../values/tokens.js";
import { FRAME_WEIGHT, MAX_ATTACHMENTS, type Attachment, type Wire } from "./wire.js";

export interface Message {
  readonly tokens: Token[];
  /** At least its encoded size. */
  readonly size: number;
  readonly items: number;
  /** Whether it holds bytes that should be sent beside the CBOR. */
  readonly bulky: boolean;
}

/** A message of numbers, booleans and short text. */
export function plainMessage(tokens: Token[]): Message {
  let size = 9 * tokens.length;
  for (let index = 0; index < tokens.length; index++) {
    const token = tokens[index];
    if (typeof token === "string") size += 3 * token.length;
  }
  return { tokens, size, items: tokens.length, bulky: false };
}

interface SentFrame {
  /** Absent if the session cannot resume, and the buffer is too small to recycle. */
  bytes: Uint8Array | undefined;
  attachments: Attachment[] | undefined;
  weight: number;
  /** The count of bytes sent at which it ends; Infinity once it has been sent twice. */
  end: number;
  /** Whether the ledger may count its attachments together with those of other sessions. */
  shared: boolean;
}

// A full batch leaves before the tick ends, so that the peer works on it while this side makes the next.
const BATCH_MESSAGES = 64;
const BATCH_BYTES = 96 * KiB;
/** This is enough for a batch with the message that filled it. */
const FRAME_BYTES = 2 * BATCH_BYTES;
/**
 * An honest peer acknowledges before this many. Later frames are copied out of Node's buffer pool, or one that never
 * does could pin a slab with each.
 */
const MAX_PINNING_FRAMES = 160;

/** Batches messages into numbered frames, and keeps those until the peer acknowledges them. */
export class Sender {
  /** How many messages were ever queued, and how many of them a transport has been given. */
  queued = 0;
  written = 0;
  /** The last frame that the peer acknowledged. */
  acknowledged = 0;
  /** Messages stay as tokens until there is a wire, so a call can still be withdrawn. */
  #waiting: Message[] | undefined;
  #waitingBytes = 0;
  readonly #sent = new Queue<SentFrame>();
  readonly #sendLimits: Limits;
  readonly #keepsFrames: boolean;
  readonly #account: Account;

  constructor(sendLimits: Limits, keepsFrames: boolean, account: Account) {
    this.#account = account;
    this.#sendLimits = sendLimits;
    this.#keepsFrames = keepsFrames;
  }

  /** The last frame that was sent. */
  get sequence(): number {
    return this.acknowledged + this.#sent.length;
  }

  /** Returns whether a batch is full. */
  queue(message: Message): boolean {
    this.queued++;
    this.#account.charge(OUTBOX, message.size);
    this.#waitingBytes += message.size;
    if (message.bulky) shareBulk(this.#account, message.tokens, 1);
    this.#waiting = appended(this.#waiting, message);
    return this.#waiting.length >= BATCH_MESSAGES || this.#waitingBytes >= BATCH_BYTES;
  }

  /** Returns whether there was anything to send. */
  flush(wire: Wire, received: number): boolean {
    const messages = this.#waiting;
    if (!messages) return false;
    this.written = this.queued;
    this.#clearWaiting();

    // The peer applies the limits of a message to each whole frame.
    const maxBytes = Math.min(FRAME_BYTES, this.#sendLimits.maxMessageBytes);
    for (let index = 0; index < messages.length;) {
      let message = messages[index];
      let { size, items } = message;
      const frame: Frame = [this.sequence + 1, received, message.tokens];
      while (++index < messages.length && !message.bulky && frame.length < 2 + BATCH_MESSAGES) {
        const next = messages[index];
        if ((size += next.size) > maxBytes || (items += next.items) > this.#sendLimits.maxItems) break;
        frame.push((message = next).tokens);
      }
      this.#send(wire, frame, message.bulky ? detach(frame) : undefined);
    }
    return true;
  }

  canResumeFrom(received: number): boolean {
    return received >= this.acknowledged && received <= this.sequence;
  }

  /** Frees the frames up to that one. `passedOn` is the count of bytes that have surely left this process. */
  acknowledge(sequence: number, passedOn = 0): void {
    for (; this.acknowledged < sequence; this.acknowledged++) {
      const { bytes, weight, attachments, end, shared } = this.#sent.shift()!;
      if (shared) shareBulk(this.#account, attachments!.flat(), -1);
      this.#account.charge(OUTBOX, -weight);
      // An acknowledgement is not enough, because a peer can acknowledge bytes that are still in the transport.
      if (weight < BULK_BYTES || end > passedOn) continue;
      if (bytes) recycle(bytes);
      for (const [, part] of attachments ?? []) recycle(part);
    }
  }

  replay(wire: Wire): void {
    for (let index = 0; index < this.#sent.length; index++) {
      const frame = this.#sent.at(index)!;
      frame.end = Infinity;
      wire.send(frame.bytes!, frame.attachments);
    }
  }

  clear(): void {
    this.acknowledge(this.sequence);
    this.#clearWaiting();
  }

  #clearWaiting(): void {
    this.#account.charge(OUTBOX, -this.#waitingBytes);
    if (this.#waitingBytes >= BULK_BYTES)
      for (const { bulky, tokens } of this.#waiting!) if (bulky) shareBulk(this.#account, tokens, -1);
    this.#waiting = undefined;
    this.#waitingBytes = 0;
  }

  #send(wire: Wire, frame: Frame, attachments: Attachment[] | undefined): void {
    let bytes = encode(frame);
    if (this.#sent.length >= MAX_PINNING_FRAMES) bytes = copyBytes(bytes);
    let weight = FRAME_WEIGHT + bytes.length;
    if (attachments) for (const attachment of attachments) weight += attachment[1].length;
    this.#account.charge(OUTBOX, weight);
    const sent = {
      bytes: this.#keepsFrames || bytes.length >= BULK_BYTES ? bytes : undefined,
      attachments,
      weight,
      end: Infinity,
      shared: false,
    };
    this.#sent.push(sent);
    wire.send(bytes, attachments, !this.#keepsFrames);
    sent.end = wire.traffic.bytesSent;
    // A transport that has made a copy, and still holds it, does take that memory for each session.
    sent.shared = Boolean(attachments && (wire.transport.keepsViews || wire.transport.bufferedAmount === 0));
    if (sent.shared) shareBulk(this.#account, attachments!.flat(), 1);
  }
}

function isBulk(token: Token): token is Uint8Array {
  return isBytes(token) && token.length >= BULK_BYTES;
}

/** Tells the account which large byte strings a charge for these tokens covers (1), or covered (-1). */
export function shareBulk(account: Account, tokens: Token[], change: 1 | -1): void {
  if (account.share) for (const token of tokens) if (isBulk(token)) account.share(token, change);
}

/** Takes the large byte strings out of a frame's last message, leaving null in their places. */
function detach(frame: Frame): Attachment[] {
  const attachments: Attachment[] = [];
  frame.push(
    (frame.pop() as Token[]).map((token, position) => {
      if (!isBulk(token) || attachments.length === MAX_ATTACHMENTS) return token;
      attachments.push([position, token]);
      return null;
    }),
  );
  return attachments;
}
