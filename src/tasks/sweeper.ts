// A work queue drops a ticket when it is acknowledged. In nats-server 2.9 it stops doing so for the consumers that it had
// before it got more replicas, and their tickets would then take up storage for a day.
import type { JetStreamManager } from "@nats-io/jetstream";
import { ignore } from "../base/errors.js";
import { after } from "../base/timers.js";

/** @internal Looks after one acknowledged ticket of a queue at a time. If that stays, it removes all that are done. */
export class Sweeper {
  readonly #manager: JetStreamManager;
  readonly #stream: string;
  readonly #delay: number;
  readonly #watched = new Set<string>();

  constructor(manager: JetStreamManager, stream: string, delay: number) {
    this.#manager = manager;
    this.#stream = stream;
    this.#delay = delay;
  }

  acknowledged(queue: string, seq: number): void {
    if (this.#watched.has(queue)) return;
    this.#watched.add(queue);
    after(this.#delay, () => {
      this.#watched.delete(queue);
      // What a failed sweep leaves goes with the next, or expires.
      this.#sweep(queue, seq).catch(ignore);
    }).unref();
  }

  async #sweep(queue: string, seq: number): Promise<void> {
    const { streams, consumers } = this.#manager;
    const stayed = await streams.getMessage(this.#stream, { seq });
    if (!stayed) return;
    const done = (await consumers.info(this.#stream, queue)).ack_floor.stream_seq;
    // The server takes a bound of 1 for none at all.
    if (done > 0) await streams.purge(this.#stream, { filter: stayed.subject, seq: done + 1 });
  }
}
