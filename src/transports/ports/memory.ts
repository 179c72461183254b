import { nextTask } from "../../base/next-task.js";
import type { Transport, TransportEvents } from "../../link/transport.js";

/** It delivers in a task, not a microtask: finalizers and timers can run in between, as they do with a socket. */
class MemoryTransport implements Transport {
  peer!: MemoryTransport;
  #events: TransportEvents | undefined;
  /** Null stands for the end. */
  #inbox: (Uint8Array | null)[] = [];
  #closed = false;

  /** Vue does not wrap an object that has a tag. Its wrapper would not have the private fields. */
  get [Symbol.toStringTag](): string {
    return "RMI";
  }

  open(events: TransportEvents): void {
    this.#events = events;
    nextTask(() => this.#deliver());
  }

  send(bytes: Uint8Array): void {
    if (!this.#closed) this.peer.#accept(bytes);
  }

  close(): void {
    if (this.#closed) return;
    this.#closed = this.peer.#closed = true;
    this.#accept(null);
    this.peer.#accept(null);
  }

  #accept(message: Uint8Array | null): void {
    if (this.#inbox.push(message) === 1) nextTask(() => this.#deliver());
  }

  #deliver(): void {
    if (!this.#events) return;
    for (const message of this.#inbox.splice(0)) {
      if (message) this.#events.message(message);
      else this.#events.close();
    }
  }
}

/** Two transports joined in this process. Call `connect` on both. */
export function memoryTransportPair(): [Transport, Transport] {
  const left = new MemoryTransport();
  const right = new MemoryTransport();
  left.peer = right;
  right.peer = left;
  return [left, right];
}
