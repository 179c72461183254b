import { after, type Timer } from "../base/timers.js";

/** While calls wait, attempts are between this and twice this many milliseconds apart, unless `minDelay` is longer. */
const INTERVAL = 1000;
/** The last attempt for a call starts this many milliseconds before the call expires. */
const LAST_ATTEMPT = 750;
/** Calls that expire one after another do not cause attempts more often than this. */
const SHORTEST = 250;

/** While calls wait, makes the client try to connect more often than its back-off would. */
export class Connector {
  /** The held calls, and the first runs of keep functions, that wait. */
  readonly waiters = new Set<{ readonly expires: number }>();
  readonly #minDelay: number;
  readonly #connect: () => boolean;
  #timer: Timer | undefined;
  #dueAt = Infinity;

  /** `connect` starts an attempt and returns true, unless there is a socket or nothing waits for one. */
  constructor(minDelay: number, connect: () => boolean) {
    this.#minDelay = minDelay;
    this.#connect = connect;
  }

  connectBefore(expires = Infinity): void {
    const now = performance.now();
    const regular = this.#timer ? this.#dueAt : now + Math.max(INTERVAL, this.#minDelay) * (1 + Math.random());
    const dueAt = Math.min(regular, Math.max(expires - LAST_ATTEMPT, now + SHORTEST));
    if (this.#timer && dueAt >= this.#dueAt) return;
    this.stop();
    this.#dueAt = dueAt;
    this.#timer = after(dueAt - now, () => {
      this.stop();
      if (!this.#connect()) return;
      this.connectBefore();
      for (const waiter of this.waiters) if (waiter.expires - LAST_ATTEMPT > dueAt) this.connectBefore(waiter.expires);
    });
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
