import { after } from "../base/timers.js";
import type { Session } from "../session/session.js";

/** Milliseconds for which a one-way call is taken to be running, since no reply says when it ends. */
const ONE_WAY_TIME = 1000;

/** Says whether one more call from the retry queue fits within the limits of a session. */
export class Pacer {
  /** The one-way calls that may be running, and the memory that the arguments of running calls take in the peer. */
  #oneWayCalls = 0;
  #weight = 0;
  /** When the peer's rate limit allows the next call. */
  #nextAt = -Infinity;

  constructor(readonly session: Session) {}

  get isFull(): boolean {
    const { outgoing, link, sendLimits } = this.session;
    return (
      link.congested ||
      outgoing.size + this.#oneWayCalls >= sendLimits.maxPendingCalls ||
      this.#weight >= sendLimits.maxBufferedBytes ||
      this.#nextAt > performance.now()
    );
  }

  /** Counts a call against the rate. It uses half of the burst and 90% of the rate, since a network bunches calls. */
  tick(): void {
    const interval = 1100 / this.session.sendLimits.maxCallsPerSecond;
    const burst = Math.max(0, 500 - interval);
    this.#nextAt = Math.max(this.#nextAt, performance.now() - burst) + interval;
  }

  /** Counts a call's arguments until it has ended. A one-way call has no result. */
  charge(weight: number, result: Promise<unknown> | undefined): void {
    const oneWay = result ? 0 : 1;
    const ended = (): void => {
      this.#weight -= weight;
      this.#oneWayCalls -= oneWay;
    };
    this.#weight += weight;
    this.#oneWayCalls += oneWay;
    if (result) result.then(ended, ended);
    else after(ONE_WAY_TIME, ended);
  }
}
