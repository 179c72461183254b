// A work queue drops a ticket when it is acknowledged. In nats-server 2.9 it stops doing so for the consumers that it had
// before it got more replicas, and their tickets would then take up storage for a day.
import type { JsMsg, StreamAPI } from "@nats-io/jetstream";
import { ignore } from "../base/errors.js";
import { after } from "../base/timers.js";
import { Codes, unless } from "./jetstream.js";

/** @internal Looks after one acknowledged ticket of a queue at a time. If that stays, so did those that followed it. */
export class Sweeper {
  readonly #api: StreamAPI;
  readonly #stream: string;
  readonly #delay: number;
  /** By queue, the places of the tickets that were acknowledged since the one that is watched. */
  readonly #finished = new Map<string, number[]>();

  constructor(api: StreamAPI, stream: string, delay: number) {
    this.#api = api;
    this.#stream = stream;
    this.#delay = delay;
  }

  acknowledged(message: JsMsg): void {
    const queue = message.info.consumer;
    const earlier = this.#finished.get(queue);
    if (earlier) return void earlier.push(message.seq);
    const places = [message.seq];
    this.#finished.set(queue, places);
    after(this.#delay, () => {
      this.#finished.delete(queue);
      // What a failed sweep leaves expires.
      this.#sweep(message, places).catch(ignore);
    }).unref();
  }

  async #sweep(watched: JsMsg, places: number[]): Promise<void> {
    const stayed = await this.#api.getMessage(this.#stream, { seq: watched.seq });
    // A stream that was lost and made again has other tickets in those places.
    if (stayed?.subject !== watched.subject || stayed.string() !== watched.string()) return;
    // One by one: after a purge, the server never delivers again the tickets that workers hold.
    for (const seq of places) await this.#api.deleteMessage(this.#stream, seq, false).catch(unless(Codes.noMessage));
  }
}
