/** Fewer messages than this are not worth a second frame. */
const MIN_LONG_TURN = 8;
const LONG_TURNS_BEFORE_SPLIT = 4;

/**
 * Two ends that answer each other's whole batches take turns, each idle while the other works. When that keeps
 * happening, a turn's messages leave in two halves, so that each end has one to work on. A turn lasts until the peer has
 * acknowledged every message.
 */
export class Lockstep {
  /** The most messages that were unacknowledged at once in this turn, and in the one before. */
  #size = 0;
  #lastSize = 0;
  #longInARow = 0;

  /** For each message, with the unacknowledged ones that it is the last of. Returns how many make a batch. */
  batchSize(unacknowledged: number): number {
    if (unacknowledged === 1) {
      this.#longInARow = this.#size < MIN_LONG_TURN ? 0 : this.#longInARow + 1;
      this.#lastSize = this.#size;
      this.#size = 0;
    }
    this.#size = Math.max(this.#size, unacknowledged);
    return this.#longInARow < LONG_TURNS_BEFORE_SPLIT ? Infinity : Math.max(this.#size, this.#lastSize) / 2;
  }
}
