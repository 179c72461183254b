import { RMIIOFailureError } from "../../base/errors.js";
import { IoContext, type Workerd } from "../../base/io-context.js";
import { soon } from "../../base/timers.js";
import type { ServerAccount } from "../capacity/ledger.js";

/** The least milliseconds between liveness checks. A request that has not answered one by the next has ended. */
const CHECK_INTERVAL = 5000;

/** The whole isolate shares this, since a host may itself have been made for one request. */
const liveness = { requests: new Set<WorkerRequest>(), checkedAt: 0 };

/**
 * @internal In workerd, the request that opened a client's connection. The client's work must stay within it. The runtime
 * may cancel the request and its timers without notice, so each new request looks for sessions that were left behind.
 */
export class WorkerRequest extends IoContext {
  #account: ServerAccount | undefined;
  #silent = false;
  #round: (() => void) | undefined;
  #ending = false;

  /** Returns nothing in other runtimes, and while a Worker's modules are loading. */
  static current(): WorkerRequest | undefined {
    try {
      return (globalThis as Workerd).WebSocketPair && new WorkerRequest();
    } catch {
      return undefined;
    }
  }

  /** The account's owner is evicted if the request ends before it does. */
  watch(account: ServerAccount): void {
    this.#account = account;
    const now = Date.now();
    if (now - liveness.checkedAt >= CHECK_INTERVAL) {
      liveness.checkedAt = now;
      for (const request of liveness.requests) request.#check();
    }
    liveness.requests.add(this);
  }

  /** Runs the next round of the client's scheduler. */
  readonly later = (round: () => void): void => {
    this.#round = round;
    this.run(() => (this.#ending ? soon(this.#runRound) : void setTimeout(this.#runRound)));
  };

  /** The socket has closed, so timers may no longer fire. What has arrived is served without waiting for one. */
  ending(): void {
    this.#ending = true;
    soon(this.#runRound);
  }

  readonly #runRound = (): void => {
    const round = this.#round;
    this.#round = undefined;
    round?.();
  };

  #check(): void {
    const account = this.#account!;
    if (account.owner && !this.#silent) {
      this.#silent = true;
      return this.run(() => (this.#silent = false));
    }
    liveness.requests.delete(this);
    if (!account.owner) return;
    account.owner.evict(new RMIIOFailureError("the request that held the connection has ended"));
    // Its running calls will never finish.
    account.close();
  }
}
