import { KiB, MiB } from "../../base/limits.js";
import type { SessionLink } from "../../link/session-link.js";

/** Whatever the credit, streams queue no more than this in the transport, ahead of the next small call. */
const MAX_UNSENT = 256 * KiB;
/** A source that is always ready would block the event loop, so after this much it waits for an acknowledgement. */
const MAX_BURST = MiB;

export interface Waiter {
  wake(): void;
}

export function wakeFirst([first]: Set<Waiter>): void {
  first?.wake();
}

/**
 * Lets the producers of one session use its link in the order in which they asked, and leaves capacity for calls.
 * Only an acknowledgement ends a wait, because a timer would stall in a hidden tab. So no producer may wait unless the
 * peer owes one.
 */
export class Pacer {
  /** What producers have sent since the last acknowledgement. */
  burst = 0;
  readonly #link: SessionLink;
  readonly #waiting = new Set<Waiter>();

  constructor(link: SessionLink) {
    this.#link = link;
  }

  /** Whether the producer may send that many bytes now. If not, it is woken later, and must then ask again. */
  admits(producer: Waiter, bytes: number): boolean {
    const link = this.#link;
    const isNext = this.#waiting.size === 0 || this.#waiting.values().next().value === producer;
    const isBusy = link.buffered > MAX_UNSENT && (link.unsent > MAX_UNSENT || this.burst > MAX_BURST);
    if (isNext && !isBusy && link.hasSpareCapacity(bytes)) {
      this.remove(producer);
      return true;
    }
    this.#waiting.add(producer);
    return false;
  }

  remove(producer: unknown): void {
    if (this.#waiting.delete(producer as Waiter)) wakeFirst(this.#waiting);
  }

  acknowledged(): void {
    this.burst = 0;
    wakeFirst(this.#waiting);
  }
}
