import type { RMIError } from "../base/errors.js";
import { Account } from "../base/ledger.js";
import { limitError } from "../base/limits.js";
import { soon } from "../base/timers.js";
import { overweight } from "../calls/admission.js";
import type { SessionContext } from "../calls/feature.js";
import type { SessionPolicy } from "../calls/policy.js";
import type { ServedCall } from "../calls/served-call.js";

/** After this many asynchronous methods have started, delivery pauses. Their results then count against the buffer. */
export const BURST = 64;

/** The policy of a client, and the base of a server's. It holds the peer to the limits of its one session. */
export class DefaultPolicy implements SessionPolicy {
  paused = false;
  /** The asynchronous methods that have started since the last pause. */
  protected burst = 0;
  /** The calls that maxCallsPerSecond still allowed, and when that was worked out. */
  #allowance = Infinity;
  #allowanceAt = 0;

  constructor(
    protected readonly session: SessionContext,
    readonly account = new Account(),
  ) {}

  mayDeliver(isCall: boolean): boolean {
    if (!isCall || this.burst < BURST) return true;
    if (!this.paused) {
      this.paused = true;
      soon(() => this.resume());
    }
    return false;
  }

  holdsReplies(): boolean {
    return this.paused;
  }

  admit(_call: ServedCall): RMIError | undefined {
    const { limits, incoming } = this.session;
    const { maxPendingCalls, maxCallsPerSecond } = limits;
    if (incoming.active > maxPendingCalls) return limitError("maxPendingCalls", incoming.active, maxPendingCalls);
    const refusal = overweight(this.session, 2);
    if (refusal || maxCallsPerSecond === Infinity) return refusal;
    const now = performance.now();
    const earned = ((now - this.#allowanceAt) / 1000) * maxCallsPerSecond;
    this.#allowance = Math.min(Math.ceil(maxCallsPerSecond), this.#allowance + earned);
    this.#allowanceAt = now;
    if (this.#allowance < 1) return limitError("maxCallsPerSecond", maxCallsPerSecond + 1, maxCallsPerSecond);
    this.#allowance--;
    return undefined;
  }

  resumeCall(start: () => void): void {
    start();
  }

  countAsyncCall(): void {
    this.burst++;
  }

  takePause(): boolean {
    if (this.burst < BURST) return false;
    this.burst = 0;
    return true;
  }

  sendResult(send: () => void): void {
    send();
  }

  /** Ends a pause. */
  protected resume(): void {
    this.paused = false;
    this.burst = 0;
    this.session.link.resumeDelivery();
    this.session.link.scheduleFlush();
  }
}
