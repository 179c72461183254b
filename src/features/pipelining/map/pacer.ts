import { nextTask } from "../../../base/next-task.js";
import { Queue } from "../../../base/queue.js";
import { after, soon } from "../../../base/timers.js";
import type { TimeSlice } from "../../../calls/policy.js";

/** Milliseconds until a session whose calls are held is asked again. */
const HELD_INTERVAL = 10;

export interface Paced {
  /** Does one small piece of its work, if it can. It must be called again unless it returns "idle". */
  advance(): "more" | "pause" | "held" | "idle";
}

/** Runs the maps of one session in rotation, within that session's time slices. */
export class Pacer {
  readonly #timeSlice: TimeSlice | undefined;
  readonly #line = new Queue<Paced>();
  readonly #inLine = new Set<Paced>();
  #scheduled = false;

  constructor(timeSlice: TimeSlice | undefined) {
    this.#timeSlice = timeSlice;
  }

  /** Schedules the work. It never runs synchronously. */
  wake(map: Paced): void {
    this.#join(map);
    if (this.#scheduled) return;
    this.#scheduled = true;
    soon(this.#takeTurn);
  }

  #join(map: Paced): void {
    if (this.#inLine.has(map)) return;
    this.#inLine.add(map);
    this.#line.push(map);
  }

  /** A time slice runs its tasks before its messages. Every second slice is left to the messages, so a CANCEL is read. */
  #yield(): void {
    const goOnLater = (): void => nextTask(this.#takeTurn);
    if (this.#timeSlice) this.#timeSlice.take(goOnLater);
    else goOnLater();
  }

  readonly #takeTurn = (): void => (this.#timeSlice ? this.#timeSlice.take(this.#work) : this.#work());

  readonly #work = (): void => {
    for (let map; (map = this.#line.shift());) {
      this.#inLine.delete(map);
      const state = map.advance();
      if (state !== "idle") this.#join(map);
      if (this.#line.length === 0) break;
      if (state === "held") return void after(HELD_INTERVAL, this.#takeTurn);
      if (state === "pause" || this.#timeSlice?.isOpen === false) return this.#yield();
    }
    this.#scheduled = false;
  };
}
