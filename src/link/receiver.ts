import { expectOfPeer } from "../errors.js";
import { KiB } from "../limits.js";
import { copyBytes, type Frame } from "../values/cbor.js";
import type { Budget, Token } from "../values/tokens.js";
import { Queue } from "./queue.js";
import { unpack, type Attachment } from "./wire.js";

export interface MessageHandler {
  /** Returns false to be given the same message again later; nothing overtakes it. */
  receive(message: Token[], budget: Budget): boolean;
}

interface WaitingFrame {
  /** Its tokens, or the bytes to get them from again. */
  frame: Frame | Uint8Array;
  attachments: Attachment[] | undefined;
  budget: Budget;
  weight: number;
}

const FIRST_MESSAGE = 2;
/** Tokens can take many times the memory of their bytes, so frames past this much backlog wait as bytes. */
const UNPACKED_BACKLOG = 128 * KiB;

/** Hands over the messages of accepted frames in order, and holds them while their handler is not ready. */
export class Receiver {
  /** The last frame accepted. */
  sequence = 0;
  /** The weight of the waiting frames, as their sender counts it. */
  backlog = 0;
  #waiting: Queue<WaitingFrame> | undefined;
  /** The next message of the oldest frame. */
  #index = FIRST_MESSAGE;
  #stopped = false;
  readonly #handler: MessageHandler;

  constructor(handler: MessageHandler) {
    this.#handler = handler;
  }

  accept(frame: Frame, budget: Budget, weight: number, bytes: Uint8Array, attachments?: Attachment[]): void {
    this.sequence++;
    if (!this.#waiting && this.#deliver(frame, budget)) return;
    this.backlog += weight;
    // A copy, because a small frame can be a view of a whole read buffer.
    const kept = this.#waiting && this.backlog > UNPACKED_BACKLOG ? copyBytes(bytes) : frame;
    (this.#waiting ??= new Queue()).push({ frame: kept, attachments, budget, weight });
  }

  /** Delivers what waits, for as long as the handler takes it. */
  resume(): void {
    for (let next; (next = this.#waiting?.at(0));) {
      // Its budget was charged when it arrived.
      if (!Array.isArray(next.frame)) next.frame = unpack(next.frame, next.attachments, { items: Infinity });
      if (!this.#deliver(next.frame, next.budget)) return;
      this.#waiting?.shift();
      this.backlog -= next.weight;
    }
    this.#waiting = undefined;
  }

  stop(): void {
    this.#stopped = true;
    this.#waiting = undefined;
  }

  #deliver(frame: Frame, budget: Budget): boolean {
    for (; this.#index < frame.length && !this.#stopped; this.#index++) {
      const message = frame[this.#index];
      expectOfPeer(Array.isArray(message), "frame");
      if (!this.#handler.receive(message, budget)) return false;
    }
    this.#index = FIRST_MESSAGE;
    return true;
  }
}
