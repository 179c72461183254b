import { RMIResourceUnavailableError, type RMIError } from "../../base/errors.js";
import type { ServedCall } from "../../calls/served-call.js";
import type { Session } from "../../session/session.js";

/** Milliseconds for which a client may claim that it sent a call before it saw the close. */
const CROSSING_TIME = 1000;
/** The calls that running callbacks may make, beyond one for each. */
const SPARE_CALLS = 8;

/**
 * Enforces a final close on a client. Calls that were already sent are served. A later call is served only while a
 * callback is unanswered. Nothing shows whether it comes from that callback, so the number of such calls is limited.
 */
export class ClosingGuard {
  readonly #session: Session;
  /** The last frame that had arrived, and the one that tells the client of the close. */
  readonly #lastEarlyFrame: number;
  readonly #closingFrame: number;
  readonly #crossingEnds = performance.now() + CROSSING_TIME;
  #allowance: number;
  #lateCalls = 0;
  /** The last callback that was counted. Those that late calls make add no allowance, or closing would never end. */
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
    // The calls of a map that came in time are served. Those of a late map count, since one map can make thousands.
    if (call.id < 0 && this.#lateCalls === 0) return undefined;
    const { link, outgoing } = this.#session;
    const { delivering, seenBySender } = link.receiver;
    const mayHaveCrossed = performance.now() < this.#crossingEnds;
    if (delivering <= this.#lastEarlyFrame || (mayHaveCrossed && seenBySender < this.#closingFrame)) return undefined;

    if (this.#lateCalls === 0) this.#allowance += outgoing.lastId - this.#lastCallback;
    this.#lastCallback = outgoing.lastId;
    // No reply shows when a one-way callback has ended.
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
