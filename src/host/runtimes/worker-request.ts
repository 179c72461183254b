import { RMIIOFailureError } from "../../base/errors.js";
import { IoContext, type Workerd } from "../../base/io-context.js";
import { soon } from "../../base/timers.js";
import type { ServerAccount } from "../capacity/ledger.js";

/** Milliseconds between roll calls, at least. A request that has not answered one by the next has ended. */
const ROLL_CALL_INTERVAL = 5000;

/** Of the whole isolate, since a host may itself have been made for one request. */
const roll = { residents: new Set<WorkerRequest>(), calledAt: 0 };

/**
 * @internal The request that a client came by, in workerd. The client's work must stay within it. The runtime may cancel
 * it without a word, and its timers with it, so each new request looks for sessions that were left behind.
 */
export class WorkerRequest extends IoContext {
  #account: ServerAccount | undefined;
  #silent = false;
  #round: (() => void) | undefined;
  #ending = false;

  /** Nothing in other runtimes, and while a Worker's modules are loading. */
  static current(): WorkerRequest | undefined {
    try {
      return (globalThis as Workerd).WebSocketPair && new WorkerRequest();
    } catch {
      return undefined;
    }
  }

  /** The account's holder is evicted if the request ends before it does. */
  watch(account: ServerAccount): void {
    this.#account = account;
    const now = Date.now();
    if (now - roll.calledAt >= ROLL_CALL_INTERVAL) {
      roll.calledAt = now;
      for (const resident of roll.residents) resident.#call();
    }
    roll.residents.add(this);
  }

  /** Runs the next round of the client's turns. */
  readonly later = (round: () => void): void => {
    this.#round = round;
    this.run(() => (this.#ending ? soon(this.#runRound) : void setTimeout(this.#runRound)));
  };

  /** Its socket has closed, so no further timer may fire. What has arrived is served without waiting for one. */
  ending(): void {
    this.#ending = true;
    soon(this.#runRound);
  }

  readonly #runRound = (): void => {
    const round = this.#round;
    this.#round = undefined;
    round?.();
  };

  #call(): void {
    const account = this.#account!;
    if (account.owner && !this.#silent) {
      this.#silent = true;
      return this.run(() => (this.#silent = false));
    }
    roll.residents.delete(this);
    if (!account.owner) return;
    account.owner.evict(new RMIIOFailureError("the request that held the connection has ended"));
    // Its running calls will never finish.
    account.close();
  }
}
