import { guarded, ignore } from "../errors.js";
import { Queue } from "../link/queue.js";
import { isGone, isRemoteObject, oneWay } from "../objects/proxy-tools.js";
import { preEncode } from "./pre-encode.js";

type Listener<T> = (value: T) => unknown;

export interface TopicOptions {
  /** Told what a listener in this process throws. A remote one's errors go to its own connection. */
  onError?: (error: unknown) => void;
}

/** Sends each value to all its subscribers, local and remote, and encodes it once for them all. */
export class Topic<T = unknown> {
  /** For a remote listener, the view that calls it one-way. */
  readonly #subscribers = new Map<Listener<T>, Listener<unknown> | undefined>();
  readonly #onError: (error: unknown) => void;
  #sweepAt = 64;
  /** The value that is going out, then those that its listeners have published meanwhile. */
  readonly #queue = new Queue<() => void>();

  constructor(options: TopicOptions = {}) {
    this.#onError = (error) => guarded(() => options.onError?.(error), ignore);
  }

  /** The subscribers that are still there. */
  get size(): number {
    this.#sweep();
    return this.#subscribers.size;
  }

  /** Returns the function that unsubscribes. A listener is subscribed once, however often this is called. */
  subscribe(listener: Listener<T>): () => void {
    if (typeof listener !== "function") throw new TypeError("A topic's listener must be a function");
    // A topic that is never published to must not gather the dead either.
    if (this.#subscribers.size >= this.#sweepAt) this.#sweepAt = 2 * this.size + 64;
    this.#subscribers.set(listener, isRemoteObject(listener) ? (oneWay(listener) as Listener<unknown>) : undefined);
    return () => void this.#subscribers.delete(listener);
  }

  /**
   * Never waits. A subscriber whose connection is at `maxBufferedBytes` misses the value, and that connection's
   * "error" listeners are told. Throws, before anyone gets it, if the value cannot travel by value.
   */
  publish(value: T): void {
    const encoded = preEncode(value);
    const audience = Array.from(this.#subscribers);
    this.#queue.push(() => {
      for (const [listener, view] of audience) {
        if (view && isGone(listener)) this.#subscribers.delete(listener);
        if (this.#subscribers.has(listener)) guarded(() => (view ? view(encoded) : listener(value)), this.#onError);
      }
    });
    // Sent at once, a listener's value would overtake the first for the subscribers after that listener.
    if (this.#queue.length > 1) return;
    for (; this.#queue.length > 0; this.#queue.shift()) this.#queue.at(0)!();
  }

  #sweep(): void {
    for (const listener of this.#subscribers.keys()) if (isGone(listener)) this.#subscribers.delete(listener);
  }
}
