import { expectOfPeer } from "../base/errors.js";
import { INBOX, type Account } from "../base/ledger.js";
import { MiB } from "../base/limits.js";
import { copyBytes } from "../base/platform.js";
import { Queue } from "../base/queue.js";
import { weighValues, type Budget, type Frame, type Token } from "../values/tokens.js";
import { unpack, type Attachment } from "./wire.js";

export interface MessageHandler {
  /** If it returns false, it is called with the same message again later. No other message overtakes that one. */
  receive(message: Token[], budget: Budget): boolean;
}

interface WaitingFrame {
  /** Its tokens, or the bytes to get them from again. */
  frame: Frame | Uint8Array;
  attachments: Attachment[] | undefined;
  budget: Budget;
  /** Its weight as its sender counts it, and the memory that it takes here. */
  weight: number;
  memory: number;
}

const FIRST_MESSAGE = 2;
/** Tokens can take many times the memory of their bytes, so the frames behind this much of them wait as bytes. */
const UNPACKED_BACKLOG = MiB;

/** The memory of a decoded frame beyond its bytes. Its byte strings are views, which keep the whole buffer alive. */
function weighFrame(frame: Frame, bytes: Uint8Array): number {
  let weight = bytes.buffer.byteLength - bytes.length;
  for (const message of frame) if (Array.isArray(message)) weight += weighValues(message, 0);
  return weight;
}

/** Hands over the messages of accepted frames in order, and holds them while their handler is not ready. */
export class Receiver {
  /** The last frame accepted. */
  sequence = 0;
  /** Of the frame that is being delivered: its number, and the last that its sender had acknowledged. */
  delivering = 0;
  seenBySender = 0;
  /** The weight of the waiting frames, as their sender counts it. */
  backlog = 0;
  #waiting: Queue<WaitingFrame> | undefined;
  /** The next message of the oldest frame. */
  #index = FIRST_MESSAGE;
  #stopped = false;
  readonly #handler: MessageHandler;
  readonly #account: Account;

  constructor(handler: MessageHandler, account: Account) {
    this.#account = account;
    this.#handler = handler;
  }

  /** Whether some messages of that frame have been delivered, and some have not. */
  get midFrame(): boolean {
    return this.#index > FIRST_MESSAGE;
  }

  accept(frame: Frame, budget: Budget, weight: number, bytes: Uint8Array, attachments?: Attachment[]): void {
    this.sequence++;
    if (!this.#waiting && this.#deliver(frame, budget)) return;
    this.backlog += weight;
    const packed = this.#waiting && this.#account.held(INBOX) + weight > UNPACKED_BACKLOG;
    const memory = weight + (packed ? 0 : weighFrame(frame, bytes));
    this.#account.charge(INBOX, memory);
    // It is copied, because a small frame can be a view of a whole read buffer.
    const kept = packed ? copyBytes(bytes) : frame;
    (this.#waiting ??= new Queue()).push({ frame: kept, attachments, budget, weight, memory });
  }

  /** Delivers what waits, for as long as the handler takes it. */
  resume(): void {
    for (let next; (next = this.#waiting?.at(0));) {
      // Its budget was charged when it arrived.
      if (!Array.isArray(next.frame)) {
        const frame = unpack(next.frame, next.attachments, { items: Infinity });
        const grown = weighFrame(frame, next.frame);
        next.frame = frame;
        next.memory += grown;
        this.#account.charge(INBOX, grown);
      }
      if (!this.#deliver(next.frame, next.budget)) return;
      this.#shift();
    }
    this.#waiting = undefined;
  }

  stop(): void {
    this.#stopped = true;
    while (this.#waiting?.length) this.#shift();
    this.#waiting = undefined;
  }

  #shift(): void {
    const oldest = this.#waiting?.shift();
    if (!oldest) return;
    this.backlog -= oldest.weight;
    this.#account.charge(INBOX, -oldest.memory);
  }

  #deliver(frame: Frame, budget: Budget): boolean {
    this.delivering = frame[0] as number;
    this.seenBySender = frame[1] as number;
    for (; this.#index < frame.length && !this.#stopped; this.#index++) {
      const message = frame[this.#index];
      expectOfPeer(Array.isArray(message), "frame");
      if (!this.#handler.receive(message, budget)) return false;
    }
    this.#index = FIRST_MESSAGE;
    return true;
  }
}
