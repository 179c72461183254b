/** Calls are rapid after this many in a row, each of which came within `RAPID_GAP` milliseconds of the one before. */
const RAPID_CALLS = 128;
const RAPID_GAP = 1;
/** How many rapid calls one member gets in a row. */
const RUN_LENGTH = 64;

/**
 * Decides between members with equal loads. They take turns call by call. Rapid calls go to each member in runs
 * instead, because waking a different process for every call takes more CPU time.
 */
export class Rotation {
  /** The index at which the search for a member starts. The first of the least loaded members is chosen. */
  start = 0;
  #lastCallAt = -Infinity;
  #streak = 0;

  chose(index: number): void {
    const now = performance.now();
    this.#streak = now - this.#lastCallAt < RAPID_GAP ? this.#streak + 1 : 0;
    this.#lastCallAt = now;
    const stays = this.#streak > RAPID_CALLS && this.#streak % RUN_LENGTH !== 0;
    this.start = stays ? index : index + 1;
  }
}
