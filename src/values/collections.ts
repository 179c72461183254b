import { RMITransferError } from "../base/errors.js";
import { countComparisons } from "./collisions.js";
import type { Budget } from "./tokens.js";

type Collection = Map<unknown, unknown> | Set<unknown>;

/** The keys and values in one batch, which is twice the number of entries. */
const BATCH = 512;
/** A batch is slow if it takes this many milliseconds, which is ten times what ordinary keys take. */
const SLOW_BATCH = 0.2;
const MAX_SLOW_BATCHES = 24;
/** The comparisons of keys that count as one slow batch. About 8,000 keys that all collide then reach the limit. */
const SLOW_COMPARISONS = 1_400_000;

function add(collection: Collection, entries: unknown[]): void {
  for (let index = 0; index < entries.length; index += 2) {
    if ("get" in collection) collection.set(entries[index], entries[index + 1]);
    else collection.add(entries[index]);
  }
}

/** Tries three times, because a pause or a rehash slows only one attempt, while colliding keys slow all of them. */
function addQuickly(collection: Collection, batch: unknown[]): boolean {
  for (let tries = 3; ;) {
    const deadline = performance.now() + SLOW_BATCH;
    add(collection, batch);
    if (performance.now() < deadline) return true;
    if (--tries === 0) return false;
    for (let index = 0; index < batch.length; index += 2) collection.delete(batch[index]);
  }
}

function chargeSlowBatches(budget: Budget, batches: number): void {
  budget.slowBatches = (budget.slowBatches ?? 0) + batches;
  if (budget.slowBatches > MAX_SLOW_BATCHES) throw new RMITransferError("the keys of a Map or Set collide");
}

/**
 * Adds entries, which are keys and values in turn. Engines hash numbers and BigInts without a secret, so a peer can choose
 * keys that all collide and take quadratic time. The clock shows that in every engine. Where it does not advance, as on
 * Cloudflare's network, the work is counted instead.
 */
export function fillCollection(collection: Collection, entries: unknown[], budget: Budget): Collection {
  if (entries.length <= BATCH) add(collection, entries);
  else {
    const began = performance.now();
    for (let start = 0; start < entries.length; start += BATCH) {
      if (!addQuickly(collection, entries.slice(start, start + BATCH))) chargeSlowBatches(budget, 1);
      if (start === 0 && performance.now() === began) {
        // Ordinary keys take about 1.5 comparisons each, which are free.
        chargeSlowBatches(budget, Math.max(0, countComparisons(entries) - 2 * entries.length) / SLOW_COMPARISONS);
      }
    }
  }
  return collection;
}
