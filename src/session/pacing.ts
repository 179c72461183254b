import { soon } from "../base/timers.js";
import type { Supervisor } from "../calls/supervisor.js";
import type { Link } from "../link/link.js";

interface PacedSession {
  readonly link: Link;
  readonly supervisor?: Supervisor;
  readonly incoming: { paused(): void };
}

/** Puts the delivery of a session's messages off for a moment, and has it go on by itself. */
export class Pacing {
  /** The methods that have started get the chance to finish, or the other connections get their turns. */
  pausedFor: "results" | "turn" | undefined;
  readonly #session: PacedSession;
  /** The frame for whose end the replies so far are waiting. */
  #awaitedFrame = 0;

  constructor(session: PacedSession) {
    this.#session = session;
  }

  /** Asked before each flush. The replies to one frame leave together, but never wait for a later frame. */
  holdsReplies(): boolean {
    if (this.pausedFor === "results") return true;
    const { delivering, midFrame } = this.#session.link.receiver;
    if (this.pausedFor && midFrame && (this.#awaitedFrame ||= delivering) === delivering) return true;
    this.#awaitedFrame = 0;
    return false;
  }

  pause(until: "results" | "turn"): false {
    if (this.pausedFor) return false;
    this.pausedFor = until;
    const turn = this.#session.supervisor?.turn;
    if (until === "turn") turn!.deliverLater(() => this.#resume());
    else {
      soon(() => {
        this.pausedFor = "turn";
        if (turn) turn.take(() => this.#resume());
        else this.#resume();
      });
    }
    return false;
  }

  #resume(): void {
    const { link, incoming } = this.#session;
    this.pausedFor = undefined;
    incoming.paused();
    link.resumeDelivery();
    link.scheduleFlush();
  }
}
