import { RMIResourceUnavailableError, type RMIError } from "../../base/errors.js";
import type { ServedCall } from "../../calls/served-call.js";
import type { Session } from "../../session/session.js";

/** Milliseconds for which a call that has not seen the close may have crossed it. A peer could pretend so for ever. */
const CROSSING_TIME = 1000;
/** The calls that running callbacks may make, beyond one for each. */
const SPARE_CALLS = 8;

/**
 * Holds a client to a close that is final. Calls that were on their way are served. A later one is served only while a
 * callback is unanswered; nothing shows whether it comes from that callback, so their number is bounded.
 */
export class ClosingGuard {
  readonly #session: Session;
  /** The last frame that had arrived, and the one that tells the client of the close. */
  readonly #lastEarlyFrame: number;
  readonly #closingFrame: number;
  readonly #crossingEnds = performance.now() + CROSSING_TIME;
  #allowance: number;
  #lateCalls = 0;
  /** The last callback that is accounted for. Those that late calls may have made earn nothing, or there is no end. */
  #lastCallback: number;

  constructor(session: Session) {
    const { link, outgoing } = session;
    this.#session = session;
    this.#lastEarlyFrame = link.receiver.sequence;
    this.#closingFrame = link.sender.sequence + 1;
    this.#allowance = SPARE_CALLS + outgoing.size;
    this.#lastCallback = outgoing.lastId;
  }

  admit(call: ServedCall): RMIError | undefined {
    // The calls of a map are in flight with it. Those of a late map count, or each would be worth thousands.
    if (call.id < 0 && this.#lateCalls === 0) return undefined;
    const { link, outgoing } = this.#session;
    const { delivering, seenBySender } = link.receiver;
    const mayHaveCrossed = performance.now() < this.#crossingEnds;
    if (delivering <= this.#lastEarlyFrame || (mayHaveCrossed && seenBySender < this.#closingFrame)) return undefined;

    if (this.#lateCalls === 0) this.#allowance += outgoing.lastId - this.#lastCallback;
    this.#lastCallback = outgoing.lastId;
    // Nothing tells when a one-way callback ends.
    const callbackRuns = outgoing.size > 0 || (mayHaveCrossed && outgoing.lastOneWay > 0);
    if (!callbackRuns || this.#allowance === 0) return new RMIResourceUnavailableError("the connection is closed");
    this.#allowance--;
    this.#lateCalls++;
    call.aroundReply((_reply, send) => {
      send();
      this.#lateCalls--;
      this.#lastCallback = outgoing.lastId;
    });
    return undefined;
  }
}
