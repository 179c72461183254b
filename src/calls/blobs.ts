// A real Blob needs all its bytes, so the message that holds one waits for them.
import { RMITransferError, expectOfPeer, messageOf, type RMIError } from "../errors.js";
import { limitError } from "../limits.js";
import { Queue } from "../link/queue.js";
import { Awaited } from "./awaited.js";
import type { Consumer } from "./consumer.js";

export function checkBlobBytes(size: number, maxBlobBytes: number): void {
  if (size <= maxBlobBytes) return;
  const error = limitError("maxBlobBytes", size, maxBlobBytes);
  error.message += ". Send blob.stream(), which has no limit";
  throw error;
}

/** Until it is fetched, no more than its channel's first window arrives. */
export class ArrivingBlob extends Awaited {
  #result: Blob | RMIError | undefined;

  constructor(
    readonly consumer: Consumer,
    readonly size: number,
  ) {
    super();
  }

  async fetch(): Promise<void> {
    try {
      this.#result = await collect(this.consumer, this.size);
    } catch (cause) {
      this.consumer.stop(true);
      this.#result = new RMITransferError(`a Blob did not arrive: ${messageOf(cause)}`, { cause });
    }
  }

  get(): Blob {
    if (this.#result instanceof Blob) return this.#result;
    throw this.#result;
  }
}

async function collect(consumer: Consumer, size: number): Promise<Blob> {
  const { type, name, lastModified } = Object((await consumer.next()).value) as Record<string, unknown>;
  // The constructors would turn anything into text, and nested arrays that share their parts into a great deal of it.
  const isFile = typeof name === "string" && typeof lastModified === "number";
  expectOfPeer(typeof type === "string", "Blob");
  const bytes = new Uint8Array(size);
  let filled = 0;
  for (let item = await consumer.next(); !item.done; item = await consumer.next()) {
    expectOfPeer(item.value instanceof Uint8Array && item.value.length <= size - filled, "Blob");
    bytes.set(item.value, filled);
    filled += item.value.length;
  }
  expectOfPeer(filled === size, "Blob");
  return isFile ? new File([bytes], name, { type, lastModified }) : new Blob([bytes], { type });
}

/** Shares out maxBlobBytes in order of asking. A message gets room for all its blobs at once, so two cannot jam. */
export class BlobRoom {
  readonly #limit: number;
  readonly #waiting = new Queue<[size: number, enter: () => void]>();
  #taken = 0;

  constructor(limit: number) {
    this.#limit = limit;
  }

  /** Resolves when there is room, which stays taken until `give`. */
  take(size: number): Promise<void> {
    return new Promise((resolve) => {
      this.#waiting.push([size, resolve]);
      this.give(0);
    });
  }

  give(size: number): void {
    this.#taken -= size;
    for (let next; (next = this.#waiting.at(0)) && this.#taken + next[0] <= this.#limit; this.#waiting.shift()) {
      this.#taken += next[0];
      next[1]();
    }
  }
}
