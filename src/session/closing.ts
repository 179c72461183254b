import { expectOfPeer, toReason } from "../base/errors.js";
import { after, type Timer } from "../base/timers.js";
import { CLOSING, DRAINED } from "../link/protocol.js";
import { plainMessage } from "../link/sender.js";
import type { SessionLink } from "../link/session-link.js";
import type { Ending } from "../link/wire.js";

interface ClosingSession {
  readonly link: SessionLink;
  readonly idle: boolean;
  readonly busy: boolean;
}

/** The side that closes sends CLOSING. Its peer answers DRAINED once idle, and the closer ends once it is idle too. */
export class Closing {
  /** Whether the client should connect again. */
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

  /** Ends the session after that time, even if calls are still in flight. Only the first timeout counts. */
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
    this.checkIdle();
  }

  peerAnswered(): void {
    expectOfPeer(this.#asked, "message");
    this.#answered = true;
    this.checkIdle();
  }

  checkIdle(): void {
    const { link, idle } = this.#session;
    if (!idle) return;
    if (this.#owesAnswer) link.send(plainMessage([DRAINED]));
    this.#owesAnswer = false;
    if (this.#answered && !this.#session.busy) link.end(this.ending);
  }

  stop(): void {
    clearTimeout(this.#deadline);
  }
}
