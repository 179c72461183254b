// The calls that the inspector keeps. Their number, their memory and the time spent on previews are all bounded.
import { Capture } from "./capture.js";

/** The log is cut back to these when it has grown to one and a half times as much. A part takes about 100 bytes. */
const MAX_CALLS = 2000;
const MAX_PARTS = 300_000;
const SLACK = 1.5;
/** The calls of one method and status that are kept before those of other methods. */
const FAIR_SHARE = 50;

/** One value gets the parts that have been saved up, within these bounds. They are saved up at this rate. */
const MOST_PARTS = 100_000;
const LEAST_PARTS = 24;
const PARTS_PER_MS = 100;

export interface LoggedCall {
  readonly id: number;
  readonly method: string;
  readonly isOpen: boolean;
  readonly error: unknown;
  /** The size of its previews, and whether the log still has it. The log sets both. */
  parts: number;
  isKept: boolean;
}

export class CallLog<Call extends LoggedCall> {
  /** Oldest first. */
  calls: Call[] = [];
  /** How many calls it has seen, and how many of them failed. */
  total = 0;
  failures = 0;
  /** Counts all changes, so that the panel knows when to draw. */
  version = 0;
  /** The call that the user is looking at. It is never dropped. */
  selected: Call | undefined;
  #parts = 0;
  #savedParts = MOST_PARTS;
  #savedAt = 0;

  add(call: Call): void {
    this.calls.push(call);
    if (this.calls.length > SLACK * MAX_CALLS) this.#prune();
  }

  find(id: number): Call | undefined {
    return this.calls.find((call) => call.id === id);
  }

  /** Starts a capture, which must be passed to `charge` afterwards. */
  capture(now: number, most = MOST_PARTS): Capture {
    this.#savedParts = Math.min(MOST_PARTS, this.#savedParts + PARTS_PER_MS * Math.max(0, now - this.#savedAt));
    this.#savedAt = now;
    return new Capture(Math.min(most, Math.max(LEAST_PARTS, this.#savedParts)));
  }

  /** Counts the parts that a call has gained, less those that it has `freed`. */
  charge(call: Call, { used }: Capture, freed = 0): void {
    this.#savedParts = Math.max(0, this.#savedParts - used);
    call.parts += used - freed;
    if (call.isKept) this.#parts += used - freed;
    if (this.#parts > SLACK * MAX_PARTS) this.#prune();
  }

  /** Drops the calls that have ended. */
  clear(): void {
    this.failures = 0;
    this.#keep(new Set(this.calls.filter((call) => call.isOpen)));
  }

  /** A flood of one method must not push out a rare call, a failure, or a stream that is still open. */
  #prune(): void {
    const kept = new Set<Call>(this.selected?.isKept ? [this.selected] : []);
    const newestFirst = this.calls.toReversed();
    let parts = 0;
    const keep = (call: Call): void => {
      if (kept.size >= MAX_CALLS || parts + call.parts > MAX_PARTS || kept.has(call)) return;
      kept.add(call);
      parts += call.parts;
    };
    for (const call of newestFirst) if (call.isOpen && kept.size < MAX_CALLS / 2) keep(call);
    const counts = new Map<string, number>();
    for (const call of newestFirst) {
      const group = call.error ? `${call.method} failed` : call.method;
      const count = counts.get(group) ?? 0;
      if (count >= FAIR_SHARE) continue;
      counts.set(group, count + 1);
      keep(call);
    }
    newestFirst.forEach(keep);
    this.#keep(kept);
  }

  #keep(kept: Set<Call>): void {
    this.calls = this.calls.filter((call) => (call.isKept = kept.has(call)));
    this.#parts = this.calls.reduce((sum, call) => sum + call.parts, 0);
    this.version++;
  }
}
