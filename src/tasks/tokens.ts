import { onAbort } from "../base/abort.js";
import { ignore } from "../base/errors.js";
import { Queue } from "../base/queue.js";

interface Request {
  readonly count: number;
  /** Cleared when the request is given up. */
  grant: (() => void) | undefined;
}

/** Grants requests in order: none overtakes one that waits, so a large one cannot starve. */
export class TokenPool {
  readonly #total: number;
  #free: number;
  readonly #urgent = new Queue<Request>();
  readonly #normal = new Queue<Request>();

  constructor(total: number) {
    this.#total = this.#free = total;
  }

  /** Resolves to the function that gives the tokens back. A request above the total takes them all. */
  take(wanted: number, signal?: AbortSignal, urgent = false): Promise<() => void> {
    let count = Math.min(wanted, this.#total);
    if (count === 0) return Promise.resolve(ignore);
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const stopListening =
        signal &&
        onAbort(signal, (reason) => {
          stopListening!();
          request.grant = undefined;
          reject(reason);
          this.#serve();
        });
      const giveBack = (): void => {
        this.#free += count;
        count = 0;
        this.#serve();
      };
      const grant = (): void => {
        stopListening?.();
        resolve(giveBack);
      };
      const request: Request = { count, grant };
      (urgent ? this.#urgent : this.#normal).push(request);
      this.#serve();
    });
  }

  /** Runs work while it holds one token. */
  async limit<T>(work: () => Promise<T>): Promise<T> {
    const giveBack = await this.take(1);
    try {
      return await work();
    } finally {
      giveBack();
    }
  }

  #serve(): void {
    for (;;) {
      const queue = this.#urgent.length > 0 ? this.#urgent : this.#normal;
      const next = queue.at(0);
      if (!next || (next.grant && next.count > this.#free)) return;
      queue.shift();
      if (!next.grant) continue;
      this.#free -= next.count;
      next.grant();
    }
  }
}

/**
 * The tokens of one running task. It holds none while an inner task of its own needs some, so nothing that holds
 * tokens ever waits for tokens: that is what rules out deadlock.
 */
export class Lease {
  readonly #pool: TokenPool;
  readonly #count: number;
  #giveBack: () => void;
  #loans = 0;
  #ended = false;

  constructor(pool: TokenPool, count: number, giveBack: () => void) {
    this.#pool = pool;
    this.#count = count;
    this.#giveBack = giveBack;
  }

  /** Settles as the inner task does; the last one does so only once the tokens are back. */
  async lendTo<T>(inner: Promise<T>): Promise<T> {
    this.#loans++;
    this.#giveBack();
    try {
      return await inner;
    } finally {
      if (--this.#loans === 0 && !this.#ended) {
        const giveBack = await this.#pool.take(this.#count, undefined, true);
        // Meanwhile the task may have started another inner one, got its tokens back after that one, or ended.
        this.#giveBack();
        this.#giveBack = giveBack;
        if (this.#loans > 0 || this.#ended) giveBack();
      }
    }
  }

  end(): void {
    this.#ended = true;
    this.#giveBack();
  }
}
