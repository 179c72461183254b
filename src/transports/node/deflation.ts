// permessage-deflate (RFC 7692). ws negotiates it, frames the messages and keeps their order, but zlib is called from here.
// By itself, ws would keep a zlib stream in each direction for the life of a socket, and deflate data that cannot shrink.
// It would also inflate up to its one fixed limit for a client that is not yet admitted, even while reading is paused.
import type WebSocket from "ws";
import type { RMIError } from "../../base/errors.js";
import { KiB } from "../../base/limits.js";
import { copyBytes } from "../../base/platform.js";
import { Queue } from "../../base/queue.js";
import { deflateInThread, deflateNow, deflateShared, inflate } from "./zlib.js";

/** @internal For ws, on both ends. Each message is deflated by itself, so a socket keeps no window between them. */
export const deflateOptions = { serverNoContextTakeover: true, clientNoContextTakeover: true, threshold: 0 };

const NAME = "permessage-deflate";
/** A smaller message fits one packet anyway. */
const MIN_BYTES = KiB;
/** Up to this size, deflating takes less than a third of a millisecond. Larger messages go to another thread. */
const MAX_BYTES_AT_ONCE = 16 * KiB;
/** Milliseconds of inflating after which other sockets go first. */
const TIME_SLICE = 1;
const SAMPLES = 1024;
/** Random bytes show 7.8 bits in that many samples. */
const MAX_BITS_PER_BYTE = 7.2;

type Done = (error: null, bytes: Uint8Array) => void;

/** The PerMessageDeflate of ws, which is not part of its public API. */
interface Extension {
  params: Partial<Record<`${"client" | "server"}_max_window_bits`, number | true>>;
  compress(bytes: Uint8Array, isLast: boolean, done: Done): void;
  decompress(bytes: Uint8Array, isLast: boolean, done: Done): void;
}

/** Returns nothing if this version of ws keeps it elsewhere, or has changed it. */
function extensionOf(socket: WebSocket): Extension | undefined {
  const extension = (socket as { _extensions?: Record<string, Partial<Extension>> })._extensions?.[NAME];
  const isKnown = extension?.params && extension.compress?.length === 3 && extension.decompress?.length === 3;
  return isKnown ? (extension as Extension) : undefined;
}

/** @internal */
export interface DeflationOwner {
  /** The most bytes that a message may inflate to, for now. */
  maxBytes(): number;
  /** Nothing more is inflated after this. The owner must call `stop`. */
  fail(error: RMIError): void;
  /** A deflated message has left this process. */
  sent(): void;
}

/** Estimates, from how unevenly the bytes are distributed, whether deflating would save at least a tenth. */
function willShrink(bytes: Uint8Array): boolean {
  const counts = new Array<number>(256).fill(0);
  // The samples are runs of 16 bytes, because single bytes at even steps could all be in the same column of a table.
  const step = (bytes.length / SAMPLES) * 16;
  for (let index = 0; index < SAMPLES; index++) counts[bytes[Math.floor((index >> 4) * step) + (index & 15)]]++;
  let bits = 0;
  for (const count of counts) if (count > 0) bits -= count * Math.log2(count / SAMPLES);
  return bits < MAX_BITS_PER_BYTE * SAMPLES;
}

interface Unsent {
  savedBytes: number;
  release?: (() => void) | undefined;
}

/**
 * @internal The compression of one socket. ws waits for each `done`, which must not be called synchronously. If the
 * extension of ws cannot be taken over, this only chooses what to compress, and ws does the rest within its `maxPayload`.
 */
export class Deflation {
  /** Added to what the socket has buffered, this gives at least the size of its messages before they were deflated. */
  savedBytes = 0;
  /** How many messages ws has been given to deflate, and has yet to send. */
  unsent = 0;
  readonly #socket: WebSocket;
  readonly #owner: DeflationOwner;
  readonly #isServer: boolean;
  /** Absent if ws deflates. */
  readonly #windowBits: number | undefined;
  /** Those of the unsent messages that ws has yet to pass to `#deflate`, oldest first. */
  readonly #awaitingDeflate = new Queue<Unsent>();
  #fragments: Uint8Array[] = [];
  #state: "reading" | "paused" | "failed" | "stopped" = "reading";
  /** Continues with the message that arrived while it was not reading. */
  #held: (() => void) | undefined;
  #inflatingTime = 0;

  /** For an open socket, before it has read anything. Returns nothing if its ends have not agreed to compress. */
  static of(socket: WebSocket, side: "client" | "server", owner: DeflationOwner): Deflation | undefined {
    return socket.extensions.includes(NAME) ? new Deflation(socket, side, owner) : undefined;
  }

  private constructor(socket: WebSocket, side: "client" | "server", owner: DeflationOwner) {
    this.#socket = socket;
    this.#owner = owner;
    this.#isServer = side === "server";
    const extension = extensionOf(socket);
    if (!extension) return;
    const agreedBits = extension.params[`${side}_max_window_bits`];
    const windowBits = (this.#windowBits = typeof agreedBits === "number" ? agreedBits : 15);
    extension.compress = (bytes, _, done) => this.#deflate(bytes, windowBits, done);
    extension.decompress = (bytes, isLast, done) => this.#receive(bytes, isLast, done);
  }

  /** Sends the message, and returns true, if it is worth deflating. */
  trySend(bytes: Uint8Array): boolean {
    // zlib has no window as small as 8 bits.
    if (bytes.length < MIN_BYTES || this.#windowBits === 8 || !willShrink(bytes)) return false;
    // ws does not say how much it has saved, so the most is assumed.
    const message: Unsent = { savedBytes: this.#windowBits ? 0 : bytes.length };
    if (this.#windowBits) this.#awaitingDeflate.push(message);
    this.unsent++;
    this.savedBytes += message.savedBytes;
    this.#socket.send(bytes, { compress: true }, () => {
      this.unsent--;
      this.savedBytes -= message.savedBytes;
      message.release?.();
      this.#owner.sent();
    });
    return true;
  }

  /** Pausing the socket is not enough: what it has read already could inflate a thousandfold. */
  pause(): void {
    if (this.#state === "reading") this.#state = "paused";
  }

  resume(): void {
    if (this.#state === "paused") this.#continueAs("reading");
  }

  /** For a socket that is closing. Its remaining messages are made empty, but ws must pass them to reach the close. */
  stop(): void {
    this.#fragments = [];
    this.#continueAs("stopped");
  }

  #continueAs(state: "reading" | "stopped"): void {
    this.#state = state;
    if (this.#held) process.nextTick(this.#held);
    this.#held = undefined;
  }

  #deflate(bytes: Uint8Array, windowBits: number, done: Done): void {
    const message = this.#awaitingDeflate.shift()!;
    const finish = (deflated: Uint8Array): void => {
      this.savedBytes += message.savedBytes = Math.max(0, bytes.length - deflated.length);
      done(null, deflated);
    };
    if (bytes.length <= MAX_BYTES_AT_ONCE && this.unsent === 1) {
      return process.nextTick(finish, deflateNow(bytes, windowBits));
    }
    // A client masks the result in place, so only a server's sockets can share one.
    const { deflated, release } = this.#isServer
      ? deflateShared(bytes, windowBits)
      : { deflated: deflateInThread(bytes, windowBits) };
    message.release = release;
    deflated.then(finish, () => {
      this.#socket.terminate();
      finish(bytes);
    });
  }

  #receive(bytes: Uint8Array, isLast: boolean, done: Done): void {
    if (this.#state === "paused" || this.#state === "failed") {
      this.#held = () => this.#receive(bytes, isLast, done);
    } else if (this.#state === "stopped" || !isLast) {
      // Fragments wait without being inflated. Each is copied, because it is a view of all that was read with it.
      if (this.#state === "reading") this.#fragments.push(copyBytes(bytes));
      process.nextTick(done, null, Buffer.alloc(0));
    } else this.#inflate([...this.#fragments.splice(0), bytes], done);
  }

  #inflate(fragments: Uint8Array[], done: Done): void {
    const start = performance.now();
    let inflated: Uint8Array;
    try {
      inflated = inflate(fragments, this.#owner.maxBytes());
    } catch (error) {
      this.#state = "failed";
      this.#held = () => done(null, Buffer.alloc(0));
      return this.#owner.fail(error as RMIError);
    }
    if ((this.#inflatingTime += performance.now() - start) < TIME_SLICE) return process.nextTick(done, null, inflated);
    this.#inflatingTime = 0;
    setImmediate(done, null, inflated);
  }
}
