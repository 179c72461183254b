// What both ends of an HTTP batch agree on. Each body is the messages that a socket would carry, each after its length.
import { RMITransferError } from "../../base/errors.js";
import type { Extension, Feature } from "../../calls/feature.js";
import type { Greeting } from "../../link/handshake.js";
import { isStreamLike } from "../../objects/stream-like.js";

/** A form cannot send it, so a browser asks the server before a page of another origin does. */
export const BATCH_TYPE = "application/vnd.farcall";
/** The bytes of a length, which is big-endian. */
export const LENGTH_BYTES = 4;

export interface BatchGreeting extends Greeting {
  /** In a HELLO: how many calls await a reply, so that a server can refuse too many before it runs any. */
  calls?: number;
}

export function isBatchType(contentType: string | null | undefined): boolean {
  return contentType?.split(";", 1)[0].trim().toLowerCase() === BATCH_TYPE;
}

export function needsSocket(what: string): RMITransferError {
  return new RMITransferError(`${what} cannot travel in an HTTP batch. Use connect() for this call`);
}

/** Stands in for streams, which need messages both ways. `real` ends those that were meant to be sent. */
export function withoutLiveValues(real?: Feature): Feature {
  return {
    name: "liveValues",
    flags: { fetches: true },
    sends: isStreamLike,
    open(session) {
      let extension: Extension | undefined;
      return {
        plan() {
          throw needsSocket("a stream, a Blob, a promise or a signal");
        },
        drop: (unsent, kind) => (extension ??= real?.open!(session))?.drop!(unsent, kind),
      };
    },
  };
}

/** The part of a body that has been written and not yet read. One buffer, so that tiny chunks cost only their bytes. */
export class BatchBody {
  #bytes = new Uint8Array(0);
  #start = 0;
  #end = 0;

  get size(): number {
    return this.#end - this.#start;
  }

  get capacity(): number {
    return this.#bytes.length;
  }

  /** The length of the next message, once that much is here. */
  get nextLength(): number | undefined {
    return this.size < LENGTH_BYTES ? undefined : this.#lengthAt(this.#start);
  }

  /** Whether it ends where a message does. */
  get isWhole(): boolean {
    let position = this.#start;
    while (position + LENGTH_BYTES <= this.#end) position += LENGTH_BYTES + this.#lengthAt(position);
    return position === this.#end;
  }

  write(chunk: Uint8Array): void {
    this.#makeRoom(chunk.length);
    this.#bytes.set(chunk, this.#end);
    this.#end += chunk.length;
  }

  writeMessage(message: Uint8Array): void {
    const { length } = message;
    this.#makeRoom(LENGTH_BYTES + length);
    for (let shift = 24; shift >= 0; shift -= 8) this.#bytes[this.#end++] = length >>> shift;
    this.write(message);
  }

  /** A copy of the next bytes, as many as there are up to `most`. */
  read(most = Infinity): Uint8Array<ArrayBuffer> {
    const bytes = this.#bytes.slice(this.#start, (this.#start += Math.min(most, this.size)));
    if (this.size === 0) this.clear();
    return bytes;
  }

  /** The next message, if all of it is here. */
  readMessage(): Uint8Array | undefined {
    const length = this.nextLength;
    if (length === undefined || LENGTH_BYTES + length > this.size) return undefined;
    this.#start += LENGTH_BYTES;
    return this.read(length);
  }

  clear(): void {
    this.#bytes = new Uint8Array(0);
    this.#start = this.#end = 0;
  }

  #lengthAt(position: number): number {
    const bytes = this.#bytes;
    return bytes[position] * 2 ** 24 + ((bytes[position + 1] << 16) | (bytes[position + 2] << 8) | bytes[position + 3]);
  }

  #makeRoom(more: number): void {
    if (this.#end + more <= this.capacity) return;
    const { size } = this;
    const grown = new Uint8Array(Math.max(size + more, Math.ceil(1.5 * size), 1024));
    grown.set(this.#bytes.subarray(this.#start, this.#end));
    this.#bytes = grown;
    this.#start = 0;
    this.#end = size;
  }
}
