import { appended } from "./lists.js";
import { soon } from "./timers.js";

/** Something that others wait for. Those that wait go on in the order in which they came. */
export interface Wait {
  readonly ready: boolean;
  /** Only while it is not `ready`. */
  whenReady(run: () => void): void;
}

/** It stays not `ready` until all that wait have gone on, so that a newcomer cannot overtake them. */
export class Latch implements Wait {
  ready = false;
  #waiting: (() => void)[] | undefined;

  whenReady(run: () => void): void {
    this.#waiting = appended(this.#waiting, run);
  }

  /** Nothing runs from within this. */
  open(): void {
    if (!this.#waiting) return void (this.ready = true);
    soon(() => {
      for (const run of this.#waiting!) run();
      this.#waiting = undefined;
      this.ready = true;
    });
  }
}
