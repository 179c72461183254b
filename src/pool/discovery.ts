// Keeps the list of a pool's addresses up to date.
import { RMIConfigurationError } from "../base/errors.js";
import { isA } from "../base/kinds.js";
import { after, type Timer } from "../base/timers.js";

type AddressList = readonly (string | URL)[];

/** A list of addresses, or a function that returns one and is called again from time to time. */
export type Addresses = AddressList | (() => AddressList | Promise<AddressList>);

function checkList(list: unknown): string[] {
  if (!Array.isArray(list) || !list.every((address) => typeof address === "string" || isA(address, "URL"))) {
    throw new RMIConfigurationError("connectPool() takes a list of addresses, or a function that returns one");
  }
  if (list.length === 0) throw new RMIConfigurationError("The pool's list of addresses is empty");
  return [...new Set(list.map(String))];
}

export interface DiscoveryEvents {
  /** The list is never empty. */
  found(addresses: string[]): void;
  /** The last list still holds. */
  failed(error: unknown): void;
}

export class Discovery {
  readonly #addresses: Addresses;
  readonly #interval: number;
  readonly #events: DiscoveryEvents;
  #timer: Timer | undefined;
  /** Lookups may overlap, so that one which never ends does not stop the others. A late answer is ignored. */
  #started = 0;
  #answered = 0;
  #startedAt = -Infinity;
  /** Milliseconds from the start of the last lookup to that of the next. */
  #delay = 0;

  constructor(addresses: Addresses, interval: number, events: DiscoveryEvents) {
    this.#addresses = addresses;
    this.#interval = interval;
    this.#events = events;
  }

  /** Throws if a fixed list is not valid. */
  start(): void {
    if (typeof this.#addresses === "function") void this.#lookUp(this.#addresses);
    else this.#events.found(checkList(this.#addresses));
  }

  /** Brings the next lookup forward, to that many milliseconds after the last one. */
  hurry(delay: number): void {
    const addresses = this.#addresses;
    if (!this.#timer || typeof addresses !== "function" || delay >= this.#delay) return;
    this.#delay = delay;
    clearTimeout(this.#timer);
    this.#timer = after(Math.max(0, this.#startedAt + delay - performance.now()), () => void this.#lookUp(addresses));
  }

  stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#answered = Infinity;
  }

  async #lookUp(addresses: Extract<Addresses, () => unknown>): Promise<void> {
    const own = ++this.#started;
    this.#startedAt = performance.now();
    this.#delay = this.#interval;
    this.#timer = after(this.#interval, () => void this.#lookUp(addresses));
    let list: string[];
    try {
      list = checkList(await addresses());
    } catch (error) {
      if (own > this.#answered) this.#events.failed(error);
      return;
    }
    if (own < this.#answered) return;
    this.#answered = own;
    this.#events.found(list);
  }
}
