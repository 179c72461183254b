import { KiB } from "../../base/limits.js";
import { after, soon, type Timer } from "../../base/timers.js";
import type { Transport, TransportEvents } from "../../link/transport.js";
import { BatchBody, LENGTH_BYTES } from "../../transports/http/batch-format.js";

/** No more is handed to the runtime at once, so that a slow reader is seen to make progress. */
export const CHUNK_BYTES = 256 * KiB;

/** A body that is read as it is made. */
export interface AnswerStream {
  /** Ask only when the chunk before has left. Gives nothing at the end, and rejects if the rest will never come. */
  next(): Promise<Uint8Array<ArrayBuffer> | undefined>;
  /** The client has gone. */
  cancel(): void;
  /** Told if it is cut off while a chunk has yet to leave. */
  onAbort?: () => void;
}

export interface AnswerListener {
  /** Something was written, or it was closed. Never told from within `send`. */
  changed(): void;
  /** The client is reading. With `all`, it has taken everything so far. */
  taken(all: boolean): void;
}

/** The transport of a batch's session. What is sent to it waits here, on the ledger, until the client reads it. */
export class BatchAnswer implements Transport, AnswerStream {
  readonly acceptsViews = true;
  state: "open" | "closed" | "aborted" = "open";
  onAbort: (() => void) | undefined;
  #events!: TransportEvents;
  readonly #listener: AnswerListener;
  readonly #patience: number;
  readonly #body = new BatchBody();
  #lastMessageBytes = 0;
  #leavingBytes = 0;
  #scheduled = false;
  #wake: (() => void) | undefined;
  #deadline: Timer | undefined;

  /** Once the session has ended, the client has `patience` milliseconds for each chunk. */
  constructor(listener: AnswerListener, patience: number) {
    this.#listener = listener;
    this.#patience = patience;
  }

  get bufferedAmount(): number {
    return this.#body.size + this.#leavingBytes;
  }

  open(events: TransportEvents): void {
    this.#events = events;
  }

  send(bytes: Uint8Array): void {
    if (this.state !== "open") return;
    this.#body.writeMessage(bytes);
    this.#lastMessageBytes = LENGTH_BYTES + bytes.length;
    this.#changed();
  }

  close(): void {
    if (this.state !== "open") return;
    this.state = "closed";
    this.#changed();
  }

  abort(): void {
    if (this.state === "aborted") return;
    this.state = "aborted";
    this.#body.clear();
    this.#changed();
    this.onAbort?.();
    soon(() => this.#finish());
  }

  // Nothing arrives through the gate. With these, it goes on charging until the body is read.
  pause(): void {}
  resume(): void {}

  cancel(): void {
    this.onAbort = undefined;
    this.abort();
  }

  /** All of a closed answer, or only its goodbye. */
  takeWhole(onlyGoodbye: boolean): Uint8Array<ArrayBuffer> {
    const bytes = this.#body.read();
    this.#finish();
    return onlyGoodbye ? bytes.slice(-this.#lastMessageBytes) : bytes;
  }

  async next(): Promise<Uint8Array<ArrayBuffer> | undefined> {
    const body = this.#body;
    this.#leavingBytes = 0;
    clearTimeout(this.#deadline);
    this.#deadline = undefined;
    if (this.state === "open") this.#listener.taken(body.size === 0);
    while (this.state === "open" && body.size === 0) await new Promise<void>((resolve) => (this.#wake = resolve));
    if (this.state === "aborted") throw new Error("The batch was cut off");
    if (body.size === 0) {
      this.#finish();
      return undefined;
    }
    const chunk = body.read(CHUNK_BYTES);
    this.#leavingBytes = chunk.length;
    this.#watchReader();
    return chunk;
  }

  /** While the session lasts, its heartbeat does this. */
  #watchReader(): void {
    if (this.state === "closed" && this.bufferedAmount > 0)
      this.#deadline ??= after(this.#patience, () => this.abort());
  }

  #changed(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    soon(() => {
      this.#scheduled = false;
      this.#listener.changed();
      this.#watchReader();
      this.#wake?.();
    });
  }

  #finish(): void {
    clearTimeout(this.#deadline);
    this.#events.close();
  }
}
