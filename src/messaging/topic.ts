import { guarded, ignore, restate } from "../base/errors.js";
import { Queue } from "../base/queue.js";
import { extended } from "../base/records.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import { OPTIONS, handleOf, type CallOptions, type Handle, type Proxied } from "../objects/references.js";
import { preEncode } from "./pre-encode.js";

type Listener<T> = (value: T) => unknown;

interface Subscriber<T> {
  readonly listener: Listener<T>;
  /** For a remote listener. It is called through these, because a view for each would have a hidden class of its own. */
  readonly handle: Handle | undefined;
  readonly options: CallOptions;
  subscribed: boolean;
}

const ONE_WAY: CallOptions = { oneWay: true };

/** In workerd, a subscriber whose socket belongs to another request cannot be reached, and would miss the value unnoticed. */
function checkReach(audience: { handle: Handle | undefined }[]): void {
  for (const { handle } of audience) {
    const refusal = handle && !handle.gone && handle.scope.host.link.refusal?.();
    if (refusal) throw restate(refusal, "Cannot publish: ", "not-run");
  }
}

export interface TopicOptions {
  /** Called with what a listener in this process throws. A remote listener's errors go to its own connection. */
  onError?: (error: unknown) => void;
}

/** Sends each value to all its subscribers, local and remote, and encodes it once for them all. */
export class Topic<T = unknown> {
  readonly #subscribers = new Map<Listener<T>, Subscriber<T>>();
  readonly #onError: (error: unknown) => void;
  #sweepAt = 64;
  /** The value that is going out, then those that its listeners have published meanwhile. */
  readonly #queue = new Queue<() => void>();

  constructor(options: TopicOptions = {}) {
    warnOfUnknownOptions(options, { onError: 0 } satisfies OptionNames<TopicOptions>);
    this.#onError = (error) => guarded(() => options.onError?.(error), ignore);
  }

  /** @internal Vue does not wrap an object that has a tag. Its wrapper would not have the private fields. */
  get [Symbol.toStringTag](): string {
    return "RMI";
  }

  /** The number of subscribers, without those whose session has ended. */
  get size(): number {
    this.#sweep();
    return this.#subscribers.size;
  }

  /** Returns the function that unsubscribes. A listener is subscribed once, however often this is called. */
  subscribe(listener: Listener<T>): () => void {
    if (typeof listener !== "function") throw new TypeError("A topic's listener must be a function");
    // A topic that is never published to must not collect dead subscribers either.
    if (this.#subscribers.size >= this.#sweepAt) this.#sweepAt = 2 * this.size + 64;
    if (!this.#subscribers.has(listener)) {
      const own = (listener as Proxied)[OPTIONS];
      const options = own ? extended(own, ONE_WAY) : ONE_WAY;
      this.#subscribers.set(listener, { listener, handle: handleOf(listener), options, subscribed: true });
    }
    return () => this.#remove(this.#subscribers.get(listener));
  }

  /**
   * Never waits. A subscriber whose connection is at `maxBufferedBytes` misses the value, and that connection's
   * "error" listeners are called. Throws, before any subscriber gets it, if the value cannot be sent by value.
   */
  publish(value: T): void {
    const encoded = preEncode(value);
    const audience = Array.from(this.#subscribers.values());
    if ("WebSocketPair" in globalThis) checkReach(audience);
    this.#queue.push(() => {
      for (const subscriber of audience) {
        const { listener, handle, options } = subscriber;
        if (handle?.gone) this.#remove(subscriber);
        if (!subscriber.subscribed) continue;
        if (handle) void handle.scope.host.outgoing.call(handle, listener, null, [encoded], options);
        else guarded(() => listener(value), this.#onError);
      }
    });
    // Sent at once, a listener's value would overtake the first for the subscribers after that listener.
    if (this.#queue.length > 1) return;
    for (; this.#queue.length > 0; this.#queue.shift()) this.#queue.at(0)!();
  }

  #sweep(): void {
    for (const subscriber of this.#subscribers.values()) if (subscriber.handle?.gone) this.#remove(subscriber);
  }

  #remove(subscriber: Subscriber<T> | undefined): void {
    if (!subscriber) return;
    subscriber.subscribed = false;
    this.#subscribers.delete(subscriber.listener);
  }
}
