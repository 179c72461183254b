// The connections of a server work in time slices, so that none keeps the others waiting much longer than one message.
import { nextTask } from "../../base/next-task.js";
import { Queue } from "../../base/queue.js";
import type { TimeSlice } from "../../calls/policy.js";

/** Milliseconds of work after which a connection waits for the others. */
const SLICE = 1;
/** This share of the time that passes is taken off what a connection has used. One that uses less never waits. */
const RECOVERY = 1 / 16;

// On Cloudflare's network the clock stands still while code runs. There the time is estimated from the work, with
// these milliseconds for each step (a message, a call or a stream item) and for each byte that is charged.
const STEP_TIME = 0.01;
const BYTE_TIME = 2e-6;

/** It is read for each message, and in Node the global is a getter. */
const clock = performance;

/** Serves the connections that wait for a slice, in round-robin order. */
export class Scheduler {
  /** Whether a connection has overrun its slice since the last round. */
  overrun = false;
  readonly #waiting = new Queue<ConnectionSlice>();
  #scheduled = false;
  #skipped = false;

  /** `later` runs a round in the next pass of the event loop. */
  constructor(readonly later = nextTask) {}

  enqueue(slice: ConnectionSlice): void {
    this.#waiting.push(slice);
    this.#schedule();
  }

  #schedule(): void {
    if (this.#scheduled || this.#waiting.length === 0) return;
    this.#scheduled = true;
    this.later(() => this.#round());
  }

  #round(): void {
    // After an overrun, one round is skipped so that the sockets are read first. Skipping two would starve the queue.
    this.#skipped = this.overrun && !this.#skipped;
    try {
      for (let left = this.#skipped ? 0 : this.#waiting.length, used = 0; left > 0 && used <= SLICE; left--) {
        used += this.#waiting.shift()!.serve();
      }
    } finally {
      this.overrun = this.#scheduled = false;
      this.#schedule();
    }
  }
}

/** One connection's share of the time. A slice continues the oldest work first: tasks, then delivery, then reading. */
export class ConnectionSlice implements TimeSlice {
  readonly #scheduler: Scheduler;
  readonly #account: { readonly turnover: number };
  /** Milliseconds used, as of `#since`, which is when the connection last started or stopped working. */
  #used = 0;
  #since = 0;
  /** The steps since the connection started working, and its account's turnover at that time. */
  #steps = 0;
  #turnover = 0;
  #working = false;
  #isQueued = false;
  #tasks: Queue<() => void> | undefined;
  #deliver: (() => void) | undefined;
  #read: (() => void) | undefined;

  constructor(scheduler: Scheduler, account = { turnover: 0 }) {
    this.#scheduler = scheduler;
    this.#account = account;
  }

  get isOpen(): boolean {
    return this.#working && !this.#tasks && this.#hasTime();
  }

  /** Starts working, unless the connection has to wait. If it returns true, `end` must follow. */
  begin(): boolean {
    if (this.#working || this.#isQueued) return false;
    this.#start();
    return (this.#working = this.#used <= SLICE);
  }

  /** Returns the milliseconds for which it has worked. */
  end(): number {
    const now = clock.now();
    const elapsed = this.#elapsed(now);
    if (elapsed > SLICE) this.#scheduler.overrun = true;
    this.#used += elapsed;
    this.#since = now;
    this.#working = false;
    return elapsed;
  }

  take(run: () => void): void {
    if (this.isOpen) run();
    else if (this.begin()) this.#finish(run);
    else this.later(run);
  }

  /** Runs that in the next slice, after the tasks that are already waiting. */
  later(run: () => void): void {
    (this.#tasks ??= new Queue()).push(run);
    this.#enqueue();
  }

  /** Runs work that cannot wait, and counts its time. Returns whether it took over a quarter of a slice. */
  spend(run: () => void): boolean {
    if (this.#working) return (run(), false);
    this.#start();
    return this.#finish(run) > SLICE / 4;
  }

  deliverLater(run: () => void): void {
    this.#deliver = run;
    this.#enqueue();
  }

  readLater(run: () => void): void {
    this.#read = run;
    this.#enqueue();
  }

  /** The scheduler calls this to run one slice. Returns the milliseconds that it took. */
  serve(): number {
    this.#used = 0;
    this.#start();
    this.#working = true;
    try {
      return this.#finish(() => {
        do this.#next()?.();
        while (this.#hasWork() && this.#hasTime());
      });
    } finally {
      this.#isQueued = false;
      if (this.#hasWork()) this.#enqueue();
    }
  }

  /** Each call of this counts as a step. */
  #elapsed(now: number): number {
    this.#steps++;
    return now - this.#since || this.#steps * STEP_TIME + (this.#account.turnover - this.#turnover) * BYTE_TIME;
  }

  #hasTime(): boolean {
    return this.#used + this.#elapsed(clock.now()) <= SLICE;
  }

  #hasWork(): boolean {
    return (this.#tasks ?? this.#deliver ?? this.#read) !== undefined;
  }

  #next(): (() => void) | undefined {
    const run = this.#tasks?.shift() ?? this.#deliver ?? this.#read;
    if (this.#tasks?.length === 0) this.#tasks = undefined;
    else if (run === this.#deliver) this.#deliver = undefined;
    else if (run === this.#read) this.#read = undefined;
    return run;
  }

  #start(): void {
    const now = clock.now();
    this.#used = Math.max(0, this.#used - (now - this.#since) * RECOVERY);
    this.#since = now;
    this.#steps = 0;
    this.#turnover = this.#account.turnover;
  }

  #finish(run: () => void): number {
    let elapsed: number;
    try {
      run();
    } finally {
      elapsed = this.end();
    }
    return elapsed;
  }

  #enqueue(): void {
    if (!this.#isQueued) this.#scheduler.enqueue(this);
    this.#isQueued = true;
  }
}
