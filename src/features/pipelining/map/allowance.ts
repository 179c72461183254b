import { KEPT_RESULTS } from "../../../base/ledger.js";
import { boundError, limitError } from "../../../base/limits.js";
import type { SessionContext } from "../../../calls/feature.js";
import type { Budget } from "../../../values/tokens.js";

/** The memory that one item stands for. */
export const ITEM_BYTES = 64;

/**
 * Limits the work of one map, with all the maps inside it, to what a single message could have asked for.
 * Nothing is refunded before the map ends, so this limits its work as well as its memory.
 */
export class Allowance implements Budget {
  items: number;
  readonly #session: SessionContext;
  #bytes = 0;

  constructor(session: SessionContext) {
    this.#session = session;
    this.items = session.limits.maxItems;
  }

  spend(items: number, bytes = ITEM_BYTES * items): void {
    const { account, limits } = this.#session;
    if ((this.items -= items) < 0) throw limitError("maxItems", limits.maxItems - this.items, limits.maxItems);
    const held = account.held(KEPT_RESULTS) + bytes;
    const most = 2 * limits.maxBufferedBytes;
    if (held > most) throw boundError("Twice limits.maxBufferedBytes, for maps and kept results,", held, most);
    const refusal = account.refusal(bytes);
    if (refusal) throw refusal;
    this.takeOver(bytes);
  }

  /** Charges for memory that is already in use. */
  takeOver(bytes: number): void {
    this.#session.account.charge(KEPT_RESULTS, bytes);
    this.#bytes += bytes;
  }

  release(): void {
    this.#session.account.charge(KEPT_RESULTS, -this.#bytes);
    this.#bytes = 0;
  }
}
