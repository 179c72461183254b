import { RMITransferError } from "../base/errors.js";
import type { Budget } from "./tokens.js";

type Collection = Map<unknown, unknown> | Set<unknown>;

/** Keys and values, so half as many entries. */
const BATCH = 512;
/** Milliseconds for a batch: ten times what ordinary keys take. */
const SLOW_BATCH = 0.2;
const MAX_SLOW_BATCHES = 24;

function add(collection: Collection, entries: unknown[]): void {
  for (let index = 0; index < entries.length; index += 2) {
    if ("get" in collection) collection.set(entries[index], entries[index + 1]);
    else collection.add(entries[index]);
  }
}

/** A pause or a rehash slows one try. Colliding keys slow them all. */
function addQuickly(collection: Collection, batch: unknown[]): boolean {
  for (let tries = 3; ;) {
    const deadline = performance.now() + SLOW_BATCH;
    add(collection, batch);
    if (performance.now() < deadline) return true;
    if (--tries === 0) return false;
    for (let index = 0; index < batch.length; index += 2) collection.delete(batch[index]);
  }
}

/**
 * Adds keys and values, given in turn. Engines hash numbers and BigInts without a secret, so a peer can choose keys
 * that all collide and take quadratic time. Only the clock tells that in every engine.
 */
export function fillCollection(collection: Collection, entries: unknown[], budget: Budget): Collection {
  if (entries.length <= BATCH) add(collection, entries);
  else {
    for (let start = 0; start < entries.length; start += BATCH) {
      if (addQuickly(collection, entries.slice(start, start + BATCH))) continue;
      budget.slowBatches = (budget.slowBatches ?? 0) + 1;
      if (budget.slowBatches > MAX_SLOW_BATCHES) throw new RMITransferError("the keys of a Map or Set collide");
    }
  }
  return collection;
}
