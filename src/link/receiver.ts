import { expectOfPeer } from "../errors.js";
import type { Frame } from "../values/cbor.js";
import type { Budget, Token } from "../values/tokens.js";
import { Queue } from "./queue.js";

export interface MessageHandler {
  /** Returns false to be given the same message again later; nothing overtakes it. */
  receive(message: Token[], budget: Budget): boolean;
}

interface WaitingFrame {
  frame: Frame;
  budget: Budget;
  weight: number;
}

const FIRST_MESSAGE = 2;

/** Hands over the messages of accepted frames in order, and holds them while their handler is not ready. */
export class Receiver {
  /** The last frame accepted. */
  sequence = 0;
  /** The memory that waiting frames take. */
  backlog = 0;
  #waiting: Queue<WaitingFrame> | undefined;
  /** The next message of the oldest frame. */
  #index = FIRST_MESSAGE;
  #stopped = false;
  readonly #handler: MessageHandler;

  constructor(handler: MessageHandler) {
    this.#handler = handler;
  }

  accept(frame: Frame, budget: Budget, weight: number): void {
    this.sequence++;
    if (!this.#waiting && this.#deliver(frame, budget)) return;
    (this.#waiting ??= new Queue()).push({ frame, budget, weight });
    this.backlog += weight;
  }

  /** Delivers what waits, for as long as the handler takes it. */
  resume(): void {
    for (let next; (next = this.#waiting?.at(0));) {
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
