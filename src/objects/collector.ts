// Everything that depends on when the garbage collector runs.
import { MiB } from "../base/limits.js";
import { every, type Timer } from "../base/timers.js";

/** V8 counts this as external memory and starts a major collection. Untouched, it costs no resident memory. */
const BALLAST_BYTES = 128 * MiB;
/** For the whole process, as is the heap: a collection serves every table, and no peer can force them faster. */
const MIN_PROMPT_INTERVAL = 20;
const SMALL_TABLE = 50_000;
/** Between the prompts for a table that stays crowded. */
const FIRST_REMINDER = 100;
const LAST_REMINDER = 10_000;
/** Between the prompts of `collectSoon`. */
const SOON_INTERVAL = 3000;

/** Written to, so that the allocation cannot be optimised away. */
const lastPrompt = { at: -Infinity, bytes: 0, took: 0 };

/** A collection is timed by the death of a marker, whose held value is the time of its prompt. */
const stopwatch = new FinalizationRegistry<number>((at) => (lastPrompt.took = Math.min(500, performance.now() - at)));

/** Does nothing if any table has prompted within `interval`. */
function promptCollection(interval: number): boolean {
  const now = performance.now();
  if (now - lastPrompt.at < interval) return false;
  lastPrompt.at = now;
  stopwatch.register({}, now);
  try {
    lastPrompt.bytes = new ArrayBuffer(BALLAST_BYTES).byteLength;
  } catch {
    // With so little memory left, a collection is under way anyhow.
  }
  return true;
}

let soonReminder: Timer | undefined;

/**
 * For what only a finalizer can free, which an idle process would never run: a relayed proxy that its last peer has let
 * go of, which the program might hold too, and the calls of a lost session that will never finish.
 */
export function collectSoon(): void {
  soonReminder ??= every(FIRST_REMINDER, () => {
    if (!promptCollection(SOON_INTERVAL)) return;
    clearInterval(soonReminder);
    soonReminder = undefined;
  });
}

/**
 * Finalizes the entries of one table. A collector does not feel the memory that they hold on the other side, and may
 * leave a million of them alone; so as the table nears its limit, a collection is prompted.
 */
export class Collector<Held> {
  // One for each table, not for the process: what it holds leads back to the session, which must be collectable.
  readonly #registry: FinalizationRegistry<Held>;
  readonly #limit: number;
  /** Entries to add before the next prompt, and the gap between prompts. */
  #countdown = 0;
  #gap: number;
  #finalized = 0;
  readonly #size: (() => number) | undefined;
  #reminder: Timer | undefined;

  /** With `size`, a table that stays over half full goes on prompting, until `stop`. */
  constructor(limit: number, finalize: (held: Held) => void, size?: () => number) {
    this.#size = size;
    this.#limit = Math.min(limit, 1_000_000);
    this.#gap = this.#limit / 32;
    this.#registry = new FinalizationRegistry((held) => {
      this.#finalized++;
      finalize(held);
    });
  }

  /** `held` must not lead to `target`. `size` is that of the table. */
  watch(target: object, held: Held, size: number): void {
    this.#registry.register(target, held);
    const limit = this.#limit;
    if (size >= limit / 2 && this.#size && !this.#reminder) this.#remind(FIRST_REMINDER);
    if (size < limit / 4 || --this.#countdown > 0) return;
    // A peer fills a small table with little effort, so that must not keep a large heap collecting.
    if (!promptCollection(Math.max(MIN_PROMPT_INTERVAL, limit < SMALL_TABLE ? 3 * lastPrompt.took : 0))) return;
    // If the last prompt freed little, the program really holds these, so back off; but never past the room left.
    this.#gap = this.#finalized < this.#gap / 4 ? 2 * this.#gap : limit / 32;
    this.#countdown = Math.max(limit / 32, Math.min(this.#gap, (size < limit ? limit - size : size) / 4));
    this.#finalized = 0;
  }

  stop(): void {
    clearInterval(this.#reminder);
    this.#reminder = undefined;
  }

  /** Nothing arrives in a full table, so without this, proxies that were dropped after it filled would block it. */
  #remind(delay: number): void {
    this.#reminder = every(delay, () => {
      this.stop();
      if (this.#size!() < this.#limit / 2) return;
      promptCollection(delay / 2);
      this.#remind(Math.min(2 * delay, LAST_REMINDER));
    });
  }
}

const departures = new FinalizationRegistry<() => void>((run) => run());

/** `run` must not lead to `target`. */
export function whenCollected(target: object, run: () => void): void {
  departures.register(target, run);
}
