import { after, soon, type Timer } from "../../base/timers.js";
import type { Transport, TransportEvents } from "../../link/transport.js";
import { BatchBody, LENGTH_BYTES } from "../../transports/http/batch-format.js";
import { CHUNK_BYTES, type ResponseStream } from "./messages.js";

export interface BatchResponseListener {
  /** The milliseconds that the client has to read each chunk. */
  readonly readTimeout: number;
  /** Something was written, or the transport has ended. This is never called from within `send`. */
  changed(): void;
  /** The client has read everything so far. */
  drained(): void;
}

/** The transport of a batch's session. What is sent waits here, charged to the ledger, until the client reads it. */
export class BatchResponse implements Transport, ResponseStream {
  readonly acceptsViews = true;
  /** The last message is a GOODBYE. */
  readonly hasEndMark = true;
  state: "open" | "closed" | "aborted" = "open";
  onAbort: (() => void) | undefined;
  #events!: TransportEvents;
  readonly #listener: BatchResponseListener;
  readonly #body = new BatchBody();
  #lastMessageBytes = 0;
  /** The size of the chunk that the runtime is sending. */
  #sendingBytes = 0;
  #changeScheduled = false;
  #wakeReader: (() => void) | undefined;
  #deadline: Timer | undefined;

  constructor(listener: BatchResponseListener) {
    this.#listener = listener;
  }

  get bufferedAmount(): number {
    return this.#body.size + this.#sendingBytes;
  }

  open(events: TransportEvents): void {
    this.#events = events;
  }

  send(bytes: Uint8Array): void {
    if (this.state !== "open") return;
    this.#body.writeMessage(bytes);
    this.#lastMessageBytes = LENGTH_BYTES + bytes.length;
    // Until the response is streamed, only a large body needs attention.
    if (this.#wakeReader || this.#body.size > CHUNK_BYTES) this.#changed();
  }

  close(): void {
    if (this.state !== "open") return;
    this.state = "closed";
    this.#clearDeadline();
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

  // This transport delivers no messages. It has these methods because the server keeps charging for a transport that
  // can pause until that reports its close, which is when the client has read the body.
  pause(): void {}
  resume(): void {}

  cancel(): void {
    this.onAbort = undefined;
    this.abort();
  }

  /** Returns the whole body of a closed transport, or only its GOODBYE. */
  takeAll(onlyGoodbye: boolean): Uint8Array<ArrayBuffer> {
    const bytes = this.#body.read();
    this.#finish();
    return onlyGoodbye ? bytes.slice(-this.#lastMessageBytes) : bytes;
  }

  async next(): Promise<Uint8Array<ArrayBuffer> | undefined> {
    const body = this.#body;
    this.#sendingBytes = 0;
    this.#clearDeadline();
    if (this.state === "open" && body.size === 0) this.#listener.drained();
    while (this.state === "open" && body.size === 0) await new Promise<void>((resolve) => (this.#wakeReader = resolve));
    if (this.state === "aborted") throw new Error("The batch was cut off");
    if (body.size === 0) {
      this.#finish();
      return undefined;
    }
    const chunk = body.read(CHUNK_BYTES);
    this.#sendingBytes = chunk.length;
    this.#startDeadline();
    return chunk;
  }

  #startDeadline(): void {
    if (this.state === "aborted" || this.bufferedAmount === 0) return;
    this.#deadline ??= after(this.#listener.readTimeout, () => this.abort());
  }

  #clearDeadline(): void {
    clearTimeout(this.#deadline);
    this.#deadline = undefined;
  }

  #changed(): void {
    if (this.#changeScheduled) return;
    this.#changeScheduled = true;
    soon(() => {
      this.#changeScheduled = false;
      this.#listener.changed();
      this.#startDeadline();
      this.#wakeReader?.();
    });
  }

  #finish(): void {
    this.#clearDeadline();
    this.#events.close();
  }
}
