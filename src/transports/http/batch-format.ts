// What both ends of an HTTP batch agree on. A body is the messages that a socket would carry, each after its length.
import { RMITransferError, ignore } from "../../base/errors.js";
import { handshakeLimits } from "../../base/limits.js";
import type { Extension, Feature } from "../../calls/feature.js";
import type { Greeting, PeerFlags } from "../../link/handshake.js";
import { Wire } from "../../link/wire.js";
import { isStreamLike } from "../../objects/stream-like.js";

/** A form cannot send this content type, so a browser asks the server before a page of another origin sends it. */
export const BATCH_TYPE = "application/vnd.farcall";
/** The size of each message's length, which is big-endian. */
export const LENGTH_BYTES = 4;

/** What the client of a batch states in its HELLO. */
export const BATCH_FLAGS: PeerFlags = {
  fetches: true,
  resizes: true,
  decimals: true,
  revokes: true,
  keeps: true,
  pipelines: true,
};

/** A HELLO may state the size of its batch, so that the server can refuse the batch before it runs any call. */
export interface BatchGreeting extends Greeting {
  /** The number of calls that await a reply. */
  calls?: number;
  /** The most items, and the deepest nesting, in any one call. Only a client with `split` states these. */
  items?: number;
  depth?: number;
}

/** The limit that each of those fields is compared with. */
export const STATED_SIZES = [
  ["calls", "maxPendingCalls"],
  ["items", "maxItems"],
  ["depth", "maxDepth"],
] as const;

export function isBatchType(contentType: string | null | undefined): boolean {
  return contentType?.split(";", 1)[0].trim().toLowerCase() === BATCH_TYPE;
}

export function needsSocket(what: string): RMITransferError {
  return new RMITransferError(`${what} cannot be sent in an HTTP batch. Use connect() for this call`);
}

/** Returns a body with the messages that `write` sends on the wire. */
export function encodeBody(write: (wire: Wire) => void): Uint8Array<ArrayBuffer> {
  const body = new BatchBody();
  const send = (bytes: Uint8Array): void => body.writeMessage(bytes);
  const transport = { acceptsViews: true, open: ignore, close: ignore, send };
  write(new Wire(transport, handshakeLimits, { frame: ignore, ended: ignore }));
  return body.read();
}

/** Takes the place of the streams feature, which needs messages both ways. `real` ends the streams that are not sent. */
export function withoutStreams(real?: Feature): Feature {
  return {
    name: "liveValues",
    flags: { fetches: true },
    sends: isStreamLike,
    open(session) {
      let extension: Extension | undefined;
      const realExtension = (): Extension | undefined => (extension ??= real?.open!(session));
      return {
        plan() {
          throw needsSocket("a stream, a Blob, a promise or a signal");
        },
        protect: (unsent, kind) => realExtension()?.protect?.(unsent, kind),
        drop: (unsent, kind) => realExtension()?.drop!(unsent, kind),
      };
    },
  };
}

const FIRST_CAPACITY = 1024;
const EMPTY = /* @__PURE__ */ new Uint8Array(0);

/** The part of a body that has been written and not yet read. It is one buffer, so tiny chunks cost only their bytes. */
export class BatchBody {
  #bytes = EMPTY;
  #start = 0;
  #end = 0;

  get size(): number {
    return this.#end - this.#start;
  }

  get capacity(): number {
    return this.#bytes.length;
  }

  /** The length of the next message, if its four bytes have arrived. */
  get nextLength(): number | undefined {
    return this.size < LENGTH_BYTES ? undefined : this.#lengthAt(this.#start);
  }

  /** Whether the body ends at the end of a message. */
  get isWhole(): boolean {
    let position = this.#start;
    while (position + LENGTH_BYTES <= this.#end) position += LENGTH_BYTES + this.#lengthAt(position);
    return position === this.#end;
  }

  write(chunk: Uint8Array): void {
    this.#reserve(chunk.length);
    this.#bytes.set(chunk, this.#end);
    this.#end += chunk.length;
  }

  writeMessage(message: Uint8Array): void {
    const { length } = message;
    this.#reserve(LENGTH_BYTES + length);
    for (let shift = 24; shift >= 0; shift -= 8) this.#bytes[this.#end++] = length >>> shift;
    this.write(message);
  }

  /** Returns the next bytes, but no more than `most`. They never change afterwards. */
  read(most = Infinity): Uint8Array<ArrayBuffer> {
    // A view would keep the whole buffer alive, so only a small buffer is shared.
    const take = this.capacity <= FIRST_CAPACITY ? "subarray" : "slice";
    const bytes = this.#bytes[take](this.#start, (this.#start += Math.min(most, this.size)));
    if (this.size === 0) this.clear();
    return bytes;
  }

  /** Returns the next message, if all of it has arrived. */
  readMessage(): Uint8Array | undefined {
    const length = this.nextLength;
    if (length === undefined || LENGTH_BYTES + length > this.size) return undefined;
    this.#start += LENGTH_BYTES;
    return this.read(length);
  }

  clear(): void {
    this.#bytes = EMPTY;
    this.#start = this.#end = 0;
  }

  #lengthAt(position: number): number {
    const bytes = this.#bytes;
    return bytes[position] * 2 ** 24 + ((bytes[position + 1] << 16) | (bytes[position + 2] << 8) | bytes[position + 3]);
  }

  #reserve(more: number): void {
    if (this.#end + more <= this.capacity) return;
    const { size } = this;
    const grown = new Uint8Array(Math.max(size + more, Math.ceil(1.5 * size), FIRST_CAPACITY));
    grown.set(this.#bytes.subarray(this.#start, this.#end));
    this.#bytes = grown;
    this.#start = 0;
    this.#end = size;
  }
}
