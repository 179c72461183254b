// Everything that depends on when the garbage collector runs. It does not feel the memory that a proxy holds in another
// process, so it is prompted: with large buffers, which every engine counts, and which take no memory while untouched.
import { MiB } from "../base/limits.js";
import { every, soon, type Timer } from "../base/timers.js";

/** Without these, nothing is freed by being dropped. */
export const canCollect = typeof WeakRef === "function" && typeof FinalizationRegistry === "function";

/** There a finalizer may do no I/O, only a resizable buffer is left untouched, and a worker has 128 MB in all. */
const inWorkerd = globalThis.navigator?.userAgent === "Cloudflare-Workers";
/** V8 starts a major collection for anything over 64 MiB. */
const BALLAST_BYTES = (inWorkerd ? 66 : 128) * MiB;
/** One is enough for Node, and lets it mark in the background. Chromium takes two, and JavaScriptCore four or more. */
const MAX_BALLASTS = inWorkerd ? 1 : 8;

// The time between prompts, as a multiple of what a collection takes. That bounds their share of the process's time.
/**
 * It triples with each prompt, up to this, while there is no sign of garbage. It is this large because a collection
 * runs on several threads, and goes on after its finalizers: in Chromium it costs five times what can be timed.
 */
const PATIENT = 1000;
/** When the last one freed something, or a peer has asked. */
const EAGER = 50;
/** When a small table is filling up, or the last prompt had no effect. */
const URGENT = 3;
/** When an untrusted client fills it, who must not keep the server collecting. */
const WARY = 20;

/** The least milliseconds between two prompts, and between two looks at a table. */
const MIN_INTERVAL = 20;
/** A browser often runs a finalizer 100 to 250 ms after its collection, so the shortest of this many waits counts. */
const REMEMBERED_WAITS = 8;
const FIRST_DELAY = 500;
const LAST_DELAY = 20_000;
/** The last for a connection that is to hold no timer while it is idle. */
const RESTING_DELAY = 1000;
/** What patience may add to the wait, so that even a slow collector comes round in the end. */
const LONGEST_PATIENCE = 45_000;
/** A peer fills a smaller table with little effort, so that must not keep a large heap collecting. */
const SMALL_TABLE = 50_000;
/** A table with a higher limit is collected as if it had this one. */
const LARGEST_TABLE = inWorkerd ? 20_000 : 1_000_000;

// These are for the whole process, as is the heap: a collection serves every table, and no peer can force them faster.
let promptedAt = -Infinity;
/** When the latest prompt that has been timed was made. */
let timedPromptAt = -Infinity;
/** Whether the last prompt has yet to bring a collection. */
let awaited = false;
/** The milliseconds that one takes. */
let cost = 0;
let waits: number[] = [];
let patience = URGENT;
let ballasts = 1;
/** Dropped at the next prompt. It has lived through one, so only a full collection can find it dead. */
let witness = {};

/** The milliseconds that the process has run for, where it tells. On a crowded machine the clock says far more. */
function cpuTime(): number {
  try {
    const { user, system } = globalThis.process.cpuUsage();
    return (user + system) / 1000;
  } catch {
    return 0;
  }
}

const stopwatch =
  canCollect &&
  new FinalizationRegistry<[promptedAt: number, cpuTime: number]>(([startedAt, cpuAtStart]) => {
    // Each witness is timed from its own prompt, because its finalizer may run just after the next one.
    if (startedAt <= timedPromptAt) return;
    timedPromptAt = startedAt;
    awaited = false;
    waits = [...waits.slice(1 - REMEMBERED_WAITS), performance.now() - startedAt];
    // It rises by steps, because one that seems slow may have come by itself, long after a prompt that failed.
    cost = Math.min(...waits, cpuTime() - cpuAtStart || Infinity, 2 * cost + MIN_INTERVAL);
    ballasts = Math.max(1, 0.9 * ballasts);
  });

/** Does nothing if any table has prompted within `interval`. */
function prompt(interval: number, leastBallasts = 1): boolean {
  const now = performance.now();
  if (!stopwatch || now - promptedAt < interval) return false;
  promptedAt = now;
  awaited = true;
  patience = Math.min(3 * patience, PATIENT);
  stopwatch.register(witness, [now, cpuTime()]);
  witness = {};
  try {
    const length = Math.min(Math.ceil(Math.max(ballasts, leastBallasts)), MAX_BALLASTS);
    const resizable = inWorkerd ? { maxByteLength: BALLAST_BYTES } : undefined;
    Array.from({ length }, () => new ArrayBuffer(BALLAST_BYTES, resizable));
  } catch {
    // With so little memory left, a collection is under way anyhow.
  }
  return true;
}

/** Prompts if the process can afford it, and not within `interval` of the last; sooner and harder if that one failed. */
function promptInTime(interval: number): boolean {
  if (!awaited || ballasts >= MAX_BALLASTS)
    return prompt(interval + Math.min(patience * cost, LONGEST_PATIENCE + EAGER * cost));
  if (!prompt(FIRST_DELAY / 2 + URGENT * cost, 2 * ballasts)) return false;
  ballasts *= 2;
  return true;
}

/** Nothing that a job has made a `WeakRef` of is freed before it ends, so one message needs one prompt at most. */
let urgedInThisJob = false;

/** For a table that is filling up. There is no time to find out how much ballast the engine takes: the fuller, the more. */
export function promptUrgently(size: number, limit: number, isUntrusted: boolean): boolean {
  const multiple = isUntrusted ? WARY : limit < SMALL_TABLE ? URGENT : 0;
  if (urgedInThisJob || !prompt(MIN_INTERVAL + multiple * cost, (16 * size) / limit - 4)) return false;
  soon(() => (urgedInThisJob = false));
  return (urgedInThisJob = true);
}

/** For when there is garbage that only a finalizer can free. Says whether the process could afford it. */
export function promptEagerly(): boolean {
  patience = EAGER;
  return promptInTime(FIRST_DELAY);
}

let passedOnAt = -Infinity;

/** A peer has asked for a collection. Says whether its request may be passed on, which takes a look at every session. */
export function takeRequest(): boolean {
  // Not left to a table's timer, which in a hidden tab may take a minute.
  promptEagerly();
  const now = performance.now();
  if (now - passedOnAt < FIRST_DELAY) return false;
  passedOnAt = now;
  return true;
}

export interface CollectorHost {
  readonly promptsCollections: boolean;
  /** Whether it must hold no timer while nothing happens, as with the heartbeat off. */
  readonly restsWhenIdle: boolean;
  readonly hasUntrustedPeer: boolean;
  /** Why its session ended, once it has. */
  readonly failure: unknown;
}

/**
 * One for the process, and never dropped: once V8 has collected a registry whose finalizers were due, it runs no
 * finalizer again. What this holds leads back to a session, so each table takes its entries out when that ends.
 */
let entries: FinalizationRegistry<Entry> | undefined;
type Entry = [collector: Collector<unknown>, held: unknown];
const tellCollector = ([collector, held]: Entry): void => collector.found(held);

/** Finalizes the entries of one table, and prompts collections: now and then, and often as it nears its limit. */
export class Collector<Held> {
  readonly #host: CollectorHost;
  readonly #limit: number;
  readonly #finalize: (held: Held) => void;
  readonly #size: () => number;
  readonly #least: number;
  /** In workerd, the dead wait for the table's next entry or its timer, which run in the request that has the socket. */
  readonly #dead: Held[] = [];
  /** Entries to add before the next prompt, and the gap between prompts. */
  #countdown = 0;
  #gap: number;
  #finalized = 0;
  #timer: Timer | undefined;
  /** Between looks at the table. It doubles while nothing comes or goes, and is 0 while there is no timer. */
  #delay = 0;

  /** While the table has at least `least` entries and prompts are on, it has a timer, until `stop`. */
  constructor(
    host: CollectorHost,
    limit: number,
    finalize: (held: Held) => void,
    size: () => number,
    least = limit / 2,
  ) {
    this.#host = host;
    this.#finalize = finalize;
    this.#size = size;
    this.#least = least;
    this.#limit = Math.min(limit, LARGEST_TABLE);
    this.#gap = this.#limit / 32;
  }

  /** `held` must not lead to `target`. `size` is that of the table. */
  watch(target: object, held: Held, size: number): void {
    if (!canCollect || this.#host.failure) return;
    entries ??= new FinalizationRegistry(tellCollector);
    entries.register(target, [this as Collector<unknown>, held], this);
    if (this.#dead.length > 0) soon(() => this.bury());
    if (size >= this.#least) this.#stir();
    const limit = this.#limit;
    if (size < limit / 4 || --this.#countdown > 0 || !this.#host.promptsCollections) return;
    if (!promptUrgently(size, limit, this.#host.hasUntrustedPeer)) return;
    // If the last prompt freed little, the program really holds these, so back off; but never past the capacity that is left.
    this.#gap = this.#finalized < this.#gap / 4 ? 2 * this.#gap : limit / 32;
    this.#countdown = Math.max(limit / 32, Math.min(this.#gap, (size < limit ? limit - size : size) / 4));
    this.#finalized = 0;
  }

  /** For a finalizer. */
  found(held: Held): void {
    if (inWorkerd) this.#dead.push(held);
    else this.#free(held);
  }

  /** Some entries are probably dead, or their owner needs them to be. */
  hurry(): void {
    if (!this.#host.promptsCollections || this.#size() < this.#least) return;
    patience = EAGER;
    this.#stir();
  }

  /** Finalizes the dead that are waiting. */
  bury(): void {
    for (const held of this.#dead.splice(0)) this.#free(held);
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#delay = 0;
  }

  /** Its session has ended. */
  close(): void {
    this.stop();
    entries?.unregister(this);
  }

  #free(held: Held): void {
    const size = this.#size();
    this.#finalize(held);
    // An entry that was released long ago is finalized too, and is no reason to look for more.
    if (this.#size() === size) return;
    this.#finalized++;
    this.hurry();
  }

  #stir(): void {
    // Without prompts, a timer has work only in workerd, where it buries the dead.
    if (!this.#host.promptsCollections && !inWorkerd) return;
    if (this.#delay !== FIRST_DELAY) this.#lookAfter(FIRST_DELAY, FIRST_DELAY);
  }

  #lookAfter(delay: number, wait: number): void {
    this.stop();
    this.#delay = delay;
    this.#timer = every(wait, () => {
      this.bury();
      const size = this.#size();
      if (size < this.#least) return this.stop();
      // Nothing arrives in a full table, so proxies that were dropped after it filled must not be left to block it.
      if (size >= this.#limit / 2) patience = EAGER;
      else if (this.#host.restsWhenIdle && this.#delay > RESTING_DELAY) return this.stop();
      const next = Math.min(2 * this.#delay, LAST_DELAY);
      // A look follows soon after a prompt, to see whether it worked.
      this.#lookAfter(next, this.#host.promptsCollections && promptInTime(next / 4) ? FIRST_DELAY : next);
    });
  }
}

const departures = canCollect && /* @__PURE__ */ new FinalizationRegistry<() => void>((run) => run());

/** `run` must not lead to `target`, and must send nothing. */
export function whenCollected(target: object, run: () => void): void {
  if (departures) departures.register(target, run);
}
