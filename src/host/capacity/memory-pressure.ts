// A server that is short of memory requests garbage collections, from the clients that hold the most of its objects and
// then in its own process.
import type { Exported } from "../../base/ledger.js";
import { every } from "../../base/timers.js";
import { promptEagerly } from "../../objects/collector.js";

/** The milliseconds between rounds, and the peers that are asked in one. */
const ROUND_INTERVAL = 1000;
const PEERS_IN_ROUND = 32;
/** The heaviest peers may have nothing to release, so the next heaviest are asked too, for up to this many rounds. */
const ROUNDS = 4;

interface Holdings {
  readonly limit: number;
  readonly total: number;
  readonly accounts: Iterable<{ readonly exports: Exported | undefined }>;
}

/** Returns 0 if the runtime does not report it. */
function residentBytes(): number {
  try {
    return globalThis.process.memoryUsage.rss();
  } catch {
    return 0;
  }
}

/** The checks run when peers are active, so that an idle server has no timer. */
export class MemoryPressure {
  readonly #ledger: Holdings;
  readonly #share: number;
  #checkedAt = -Infinity;
  #relievedAt = -Infinity;
  #round = 0;
  #asked = new WeakSet<Exported>();

  /** Memory is short when the ledger is past that `share` of its limit, or the whole process is past the limit. */
  constructor(ledger: Holdings, share: number) {
    this.#ledger = ledger;
    this.#share = share;
  }

  /** The ledger knows how many objects the peers hold but not how large they are, so the process is measured too. */
  check(): void {
    const now = performance.now();
    if (now - this.#checkedAt < ROUND_INTERVAL) return;
    this.#checkedAt = now;
    const { total, limit } = this.#ledger;
    if (total > this.#share * limit || residentBytes() > limit) this.relieve();
  }

  relieve(): void {
    const now = performance.now();
    if (now - this.#relievedAt < ROUND_INTERVAL) return;
    this.#relievedAt = now;
    this.#askHeaviest();
    // The server collects after the peers have answered. That also finds ended sessions' calls that can never finish.
    const timer = every(ROUND_INTERVAL, () => {
      if (promptEagerly() || this.#relievedAt > now) clearInterval(timer);
    });
  }

  #askHeaviest(): void {
    const tables = Array.from(this.#ledger.accounts, ({ exports }) => exports).filter((table) => table?.size);
    const waiting = (tables as Exported[]).filter((table) => !this.#asked.has(table));
    for (const table of waiting.sort((a, b) => b.size - a.size).slice(0, PEERS_IN_ROUND)) {
      this.#asked.add(table);
      table.askToCollect();
    }
    if (waiting.length > PEERS_IN_ROUND && ++this.#round < ROUNDS) return;
    this.#round = 0;
    this.#asked = new WeakSet();
  }
}
