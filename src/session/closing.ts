import { expectOfPeer, toReason } from "../base/errors.js";
import { after, type Timer } from "../base/timers.js";
import type { Link } from "../link/link.js";
import { CLOSING, DRAINED } from "../link/protocol.js";
import { plainMessage } from "../link/sender.js";
import type { Ending } from "../link/wire.js";

interface ClosingSession {
  readonly link: Link;
  /** Whether no call is in flight, either way. */
  readonly idle: boolean;
}

/** The side that closes sends CLOSING. Its peer answers DRAINED once idle, and the closer ends once it is idle too. */
export class Closing {
  /** Whether the client should dial again. */
  retry = true;
  /** The reason that this side gave, and that the peer did. */
  reason: string | undefined;
  peerReason: string | undefined;
  /** Whether this side has sent CLOSING, and has had its answer. */
  #asked = false;
  #answered = false;
  #owesAnswer = false;
  readonly #session: ClosingSession;
  #deadline: Timer | undefined;

  constructor(session: ClosingSession) {
    this.#session = session;
  }

  /** Calls that take longer are cut off. Only the first counts. */
  limit(timeout: number): void {
    this.#deadline ??= after(timeout, () => this.#session.link.end(this.ending));
  }

  get ending(): Ending {
    return { retry: this.retry, reason: this.reason };
  }

  ask(retry: boolean, reason: string | undefined): void {
    this.reason ??= reason;
    if (!this.#asked) this.#session.link.send(plainMessage([CLOSING, retry, ...(reason ? [reason] : [])]));
    this.#asked = true;
  }

  peerAsked(reason: unknown): void {
    this.peerReason = toReason(reason);
    this.#owesAnswer = true;
    this.callEnded();
  }

  peerAnswered(): void {
    expectOfPeer(this.#asked, "message");
    this.#answered = true;
    this.callEnded();
  }

  callEnded(): void {
    const { link, idle } = this.#session;
    if (!idle) return;
    if (this.#owesAnswer) link.send(plainMessage([DRAINED]));
    this.#owesAnswer = false;
    if (this.#answered) link.end(this.ending);
  }

  stop(): void {
    clearTimeout(this.#deadline);
  }
}
