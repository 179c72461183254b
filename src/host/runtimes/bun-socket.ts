import { KiB } from "../../base/limits.js";
import { Queue } from "../../base/queue.js";
import { after, soon, type Timer } from "../../base/timers.js";
import type { Transport, TransportEvents } from "../../link/transport.js";
import { FRAME_WEIGHT, LARGE_PIECE } from "../../link/wire.js";

/** The `websocket` option of `Bun.serve`. */
export interface BunWebSocketHandler {
  readonly maxPayloadLength: number;
  readonly backpressureLimit: number;
  open(socket: unknown): void;
  message(socket: unknown, message: unknown): void;
  drain(socket: unknown): void;
  close(socket: unknown): void;
}

interface BunSocket {
  readonly data: BunSocketTransport;
  /** Returns -1 if the message had to be buffered, and 0 if it was dropped. */
  send(bytes: Uint8Array): number;
  getBufferedAmount(): number;
  close(code: number): void;
  terminate(): void;
}

/** Milliseconds that a peer has to read what was sent before the close. */
const CLOSE_TIMEOUT = 2000;

/** @internal Bun drops what is sent past its `backpressureLimit`, so once it buffers, the rest waits here. */
export class BunSocketTransport implements Transport {
  static readonly handler: BunWebSocketHandler = {
    maxPayloadLength: LARGE_PIECE,
    backpressureLimit: LARGE_PIECE + 64 * KiB,
    open: (socket: BunSocket) => socket.data.#opened(socket),
    message: (socket: BunSocket, message) => socket.data.#events.message(message),
    drain: (socket: BunSocket) => socket.data.#drained(),
    close: (socket: BunSocket) => socket.data.#closed(),
  };

  readonly acceptsViews = true;
  readonly #onOpen: (transport: Transport) => void;
  readonly #waiting = new Queue<Uint8Array>();
  #waitingBytes = 0;
  #socket!: BunSocket;
  #events!: TransportEvents;
  #congested = false;
  #closing: Timer | undefined;
  #isClosed = false;

  constructor(onOpen: (transport: Transport) => void) {
    this.#onOpen = onOpen;
  }

  get bufferedAmount(): number {
    return this.#waitingBytes + (this.#congested ? this.#socket.getBufferedAmount() : 0);
  }

  open(events: TransportEvents): void {
    this.#events = events;
  }

  send(bytes: Uint8Array): void {
    if (this.#isClosed) return;
    if (!this.#congested) return this.#write(bytes);
    // A copy if it is small, or a peer that never reads could pin a slab of the buffer pool with each.
    this.#waiting.push(bytes.length < 4 * KiB ? new Uint8Array(bytes) : bytes);
    this.#waitingBytes += FRAME_WEIGHT + bytes.length;
  }

  close(): void {
    if (this.#isClosed || this.#closing) return;
    this.#closing = after(CLOSE_TIMEOUT, () => this.abort());
    if (!this.#congested) this.#socket.close(1000);
  }

  abort(): void {
    if (!this.#isClosed) this.#socket.terminate();
  }

  // Bun's sockets cannot stop reading. These methods exist so that a closing socket stays charged to the ledger.
  pause(): void {}
  resume(): void {}

  #opened(socket: BunSocket): void {
    this.#socket = socket;
    this.#onOpen(this);
  }

  #write(bytes: Uint8Array): void {
    const sent = this.#socket.send(bytes);
    this.#congested = sent < 0;
    // The peer would mistake the next message for the lost one. A resume sends it again.
    if (sent === 0) this.abort();
  }

  #drained(): void {
    if (!this.#congested || this.#socket.getBufferedAmount() > 0) return;
    this.#congested = false;
    for (let bytes; !this.#congested && !this.#isClosed && (bytes = this.#waiting.shift());) {
      this.#waitingBytes -= FRAME_WEIGHT + bytes.length;
      this.#write(bytes);
    }
    if (this.#closing && !this.#congested) this.#socket.close(1000);
  }

  /** Bun calls this synchronously from `close` and `terminate`, but a transport must report its close later. */
  #closed(): void {
    this.#isClosed = true;
    clearTimeout(this.#closing);
    soon(() => this.#events.close());
  }
}
