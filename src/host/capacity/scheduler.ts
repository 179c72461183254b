// The connections of a server take turns, so that none can keep the others waiting for much longer than one message.
import { nextTask } from "../../base/next-task.js";
import { Queue } from "../../base/queue.js";
import type { TimeSlice } from "../../calls/policy.js";

/** Milliseconds of work after which a connection waits for the others. */
const SLICE = 1;
/** Each wait costs a turn of the event loop, so a connection gets this much while no other has worked for ALONE_AFTER. */
const LONE_SLICE = 8;
const ALONE_AFTER = 1000;
/** The share of the time that passes which is taken off what a connection has used. Below it, one never waits. */
const RECOVERY = 1 / 16;

/** It is read for each message, and in Node the global is a getter. */
const clock = performance;

/** The line of the connections that wait. */
export class Scheduler {
  /** Whether a connection has overrun its slice since the last round. */
  overrun = false;
  readonly #line = new Queue<ConnectionSlice>();
  #scheduled = false;
  #skipped = false;
  /** The connection that worked last, and when it took over from another. */
  #latest: ConnectionSlice | undefined;
  #sharedAt = -Infinity;

  /** `later` runs a round once the event loop has turned. */
  constructor(readonly later = nextTask) {}

  /** For a connection that starts working. */
  sliceFor(turn: ConnectionSlice, now: number): number {
    if (this.#latest !== turn) {
      if (this.#latest) this.#sharedAt = now;
      this.#latest = turn;
    }
    return now - this.#sharedAt > ALONE_AFTER ? LONE_SLICE : SLICE;
  }

  /** Keeps the slices short, as another connection's work does. */
  share(now: number): void {
    this.#sharedAt = now;
  }

  join(turn: ConnectionSlice): void {
    this.#line.push(turn);
    this.#schedule();
  }

  #schedule(): void {
    if (this.#scheduled || this.#line.length === 0) return;
    this.#scheduled = true;
    this.later(() => this.#round());
  }

  #round(): void {
    // What arrived during an overrun has not been read yet, and goes first. Not twice in a row, or the line would starve.
    this.#skipped = this.overrun && !this.#skipped;
    try {
      const deadline = clock.now() + SLICE;
      for (let left = this.#skipped ? 0 : this.#line.length; left > 0; left--) {
        this.#line.shift()!.serve();
        if (clock.now() > deadline) break;
      }
    } finally {
      this.overrun = this.#scheduled = false;
      this.#schedule();
    }
  }
}

/** One connection's time. In its turn, what was put off earliest goes on first: tasks, then delivery, then reading. */
export class ConnectionSlice implements TimeSlice {
  readonly #turns: Scheduler;
  /** Milliseconds used, as of `#since`: when it last started or stopped working. */
  #used = 0;
  #since = 0;
  #slice = SLICE;
  #working = false;
  #inLine = false;
  #tasks: Queue<() => void> | undefined;
  #deliver: (() => void) | undefined;
  #read: (() => void) | undefined;

  constructor(turns: Scheduler) {
    this.#turns = turns;
  }

  get isOpen(): boolean {
    return this.#working && !this.#tasks && this.#hasTime();
  }

  #hasTime(): boolean {
    return this.#used + clock.now() - this.#since <= this.#slice;
  }

  /** Starts working, unless it has to wait. `end` must follow. */
  begin(): boolean {
    if (this.#working || this.#inLine) return false;
    this.#start();
    return (this.#working = this.#used <= this.#slice);
  }

  end(): void {
    const now = clock.now();
    if (now - this.#since > this.#slice) this.#turns.overrun = true;
    this.#used += now - this.#since;
    this.#since = now;
    this.#working = false;
  }

  take(run: () => void): void {
    if (this.isOpen) run();
    else if (this.begin()) this.#finish(run);
    else this.later(run);
  }

  /** Runs that in the next slice, after what waits already. */
  later(run: () => void): void {
    (this.#tasks ??= new Queue()).push(run);
    this.#join();
  }

  spend(run: () => void): void {
    this.count(run);
    // In long slices a stream outruns its consumer, and its own connection's calls then queue behind its items.
    this.#turns.share(this.#since);
  }

  /** Runs work that cannot wait, and counts it. Returns whether it took a good part of a slice. */
  count(run: () => void): boolean {
    if (this.#working) return (run(), false);
    const start = this.#start();
    this.#finish(run);
    return this.#since - start > SLICE / 4;
  }

  deliverLater(run: () => void): void {
    this.#deliver = run;
    this.#join();
  }

  readLater(run: () => void): void {
    this.#read = run;
    this.#join();
  }

  /** Its turn has come. */
  serve(): void {
    this.#used = 0;
    this.#start();
    this.#working = true;
    try {
      do this.#next()?.();
      while (this.#isBehind() && this.#hasTime());
    } finally {
      this.end();
      this.#inLine = false;
      if (this.#isBehind()) this.#join();
    }
  }

  #isBehind(): boolean {
    return (this.#tasks ?? this.#deliver ?? this.#read) !== undefined;
  }

  #next(): (() => void) | undefined {
    const run = this.#tasks?.shift() ?? this.#deliver ?? this.#read;
    if (this.#tasks?.length === 0) this.#tasks = undefined;
    else if (run === this.#deliver) this.#deliver = undefined;
    else if (run === this.#read) this.#read = undefined;
    return run;
  }

  #start(): number {
    const now = clock.now();
    this.#used = Math.max(0, this.#used - (now - this.#since) * RECOVERY);
    this.#slice = this.#turns.sliceFor(this, now);
    return (this.#since = now);
  }

  #finish(run: () => void): void {
    try {
      run();
    } finally {
      this.end();
    }
  }

  #join(): void {
    if (!this.#inLine) this.#turns.join(this);
    this.#inLine = true;
  }
}
