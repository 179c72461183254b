// permessage-deflate (RFC 7692). ws negotiates it, frames the messages and keeps their order; zlib is called from here.
// Left to itself, ws would hold a zlib stream each way for the life of a socket, deflate what cannot shrink, and inflate
// up to its one fixed bound for a client that is not yet admitted, even while that client is not being read.
import type WebSocket from "ws";
import { RMILimitError, RMIProtocolError, messageOf, type RMIError } from "../../base/errors.js";
import { KiB } from "../../base/limits.js";
import { copyBytes } from "../../base/platform.js";
import { Queue } from "../../base/queue.js";

/** @internal For ws, on both ends. Each message stands alone, so a socket holds no window between them. */
export const deflateOptions = { serverNoContextTakeover: true, clientNoContextTakeover: true, threshold: 0 };

const NAME = "permessage-deflate";
/** A smaller message fits one packet anyway. */
const MIN_BYTES = KiB;
/** Up to here, deflating takes less than a third of a millisecond. Larger messages go to another thread. */
const MAX_BYTES_AT_ONCE = 16 * KiB;
/** Half of Node's pool, which files and DNS need too. It also bounds the memory of zlib's streams. */
const MAX_THREADS = 2;
/** Milliseconds of inflating after which other sockets go first. */
const SLICE = 1;
const SAMPLES = 1024;
/** Random bytes show 7.8 in that many samples. */
const MAX_BITS_PER_BYTE = 7.2;
/** A sender drops this from the end of each message. */
const TAIL = Uint8Array.of(0, 0, 0xff, 0xff);

type Done = (error: null, bytes: Uint8Array) => void;

/** The PerMessageDeflate of ws. */
interface Extension {
  params: Partial<Record<`${"client" | "server"}_max_window_bits`, number | true>>;
  compress(bytes: Uint8Array, isLast: boolean, done: Done): void;
  decompress(bytes: Uint8Array, isLast: boolean, done: Done): void;
}

/** @internal */
export interface DeflationOwner {
  /** The most bytes that a message may inflate to, for now. */
  maxBytes(): number;
  /** Nothing more is inflated; `stop` must follow. */
  fail(error: RMIError): void;
}

/** Not imported, so that a bundle which takes this file for a page, or never compresses, needs no zlib. */
function zlib(): typeof import("zlib") {
  return process.getBuiltinModule("node:zlib");
}

/** Whether its bytes are so unevenly spread that coding them alone, with no repeats, would save a tenth. */
function willShrink(bytes: Uint8Array): boolean {
  const counts = new Array<number>(256).fill(0);
  // Runs of 16, because single bytes at even steps could all be the same column of a table.
  const step = (bytes.length / SAMPLES) * 16;
  for (let index = 0; index < SAMPLES; index++) counts[bytes[Math.floor((index >> 4) * step) + (index & 15)]]++;
  let bits = 0;
  for (const count of counts) if (count > 0) bits -= count * Math.log2(count / SAMPLES);
  return bits < MAX_BITS_PER_BYTE * SAMPLES;
}

/** Jobs for the process's threads, oldest first. Each calls its argument when it is done. */
const jobs = new Queue<(done: () => void) => void>();
let busyThreads = 0;

function startJobs(): void {
  while (busyThreads < MAX_THREADS && jobs.length > 0) {
    busyThreads++;
    jobs.shift()!(() => {
      busyThreads--;
      startJobs();
    });
  }
}

/** @internal The compression of one socket. ws waits for each `done`, and must not get it synchronously. */
export class Deflation {
  /** What the deflated messages in the socket have lost. With this, what is buffered counts as it was given. */
  savedBytes = 0;
  readonly #socket: WebSocket;
  readonly #owner: DeflationOwner;
  readonly #windowBits: number;
  /** For each of those messages, oldest first. */
  #savings: number[] = [];
  /** Messages that ws has been given to deflate, and that are still in this process. */
  #unsent = 0;
  #fragments: Uint8Array[] = [];
  #state: "reading" | "paused" | "failed" | "stopped" = "reading";
  /** Goes on with the message that came while it was not reading. */
  #held: (() => void) | undefined;
  #inflatingTime = 0;

  /** For an open socket, before it has read anything. Gives nothing if its ends have not agreed to compress. */
  static of(socket: WebSocket, side: "client" | "server", owner: DeflationOwner): Deflation | undefined {
    if (!socket.extensions.includes(NAME)) return undefined;
    return new Deflation(
      socket,
      (socket as unknown as { _extensions: Record<string, Extension> })._extensions[NAME],
      side,
      owner,
    );
  }

  private constructor(socket: WebSocket, extension: Extension, side: "client" | "server", owner: DeflationOwner) {
    const windowBits = extension.params[`${side}_max_window_bits`];
    this.#socket = socket;
    this.#owner = owner;
    this.#windowBits = typeof windowBits === "number" ? windowBits : 15;
    extension.compress = (bytes, _, done) => this.#deflate(bytes, done);
    extension.decompress = (bytes, isLast, done) => this.#receive(bytes, isLast, done);
  }

  /** Sends the message, and returns true, if deflating it gains. */
  trySend(bytes: Uint8Array): boolean {
    // zlib has no window as small as 8 bits.
    if (bytes.length < MIN_BYTES || this.#windowBits === 8 || !willShrink(bytes)) return false;
    this.#unsent++;
    this.#socket.send(bytes, { compress: true }, () => {
      this.#unsent--;
      this.savedBytes -= this.#savings.shift() ?? 0;
    });
    return true;
  }

  /** Pausing the socket is not enough: what it has read already could inflate a thousandfold. */
  pause(): void {
    if (this.#state === "reading") this.#state = "paused";
  }

  resume(): void {
    if (this.#state === "paused") this.#goOn("reading");
  }

  /** The socket is closing. From here on its messages are empty, but ws must get through them to tell of the close. */
  stop(): void {
    this.#fragments = [];
    this.#goOn("stopped");
  }

  #goOn(state: "reading" | "stopped"): void {
    this.#state = state;
    if (this.#held) process.nextTick(this.#held);
    this.#held = undefined;
  }

  #deflate(bytes: Uint8Array, done: Done): void {
    const { constants, deflateRaw, deflateRawSync } = zlib();
    // The result is a view of a chunk, which must not outweigh the message.
    const chunkSize = Math.min(bytes.length, 256 * KiB);
    const options = { windowBits: this.#windowBits, finishFlush: constants.Z_SYNC_FLUSH, chunkSize };
    const finish = (deflated: Uint8Array): void => {
      const saved = Math.max(0, bytes.length - deflated.length + TAIL.length);
      this.#savings.push(saved);
      this.savedBytes += saved;
      done(null, deflated.subarray(0, -TAIL.length));
    };
    if (bytes.length <= MAX_BYTES_AT_ONCE && this.#unsent === 1) {
      return process.nextTick(finish, deflateRawSync(bytes, options));
    }
    jobs.push((freeThread) => {
      deflateRaw(bytes, options, (error, deflated) => {
        freeThread();
        if (error) this.#socket.terminate();
        else finish(deflated);
      });
    });
    startJobs();
  }

  #receive(bytes: Uint8Array, isLast: boolean, done: Done): void {
    if (this.#state === "paused" || this.#state === "failed") {
      this.#held = () => this.#receive(bytes, isLast, done);
    } else if (this.#state === "stopped" || !isLast) {
      // Fragments wait as they came. A copy, because each is a view of all that was read with it.
      if (this.#state === "reading") this.#fragments.push(copyBytes(bytes));
      process.nextTick(done, null, Buffer.alloc(0));
    } else this.#inflate(Buffer.concat([...this.#fragments.splice(0), bytes, TAIL]), done);
  }

  #inflate(bytes: Uint8Array, done: Done): void {
    const { constants, inflateRawSync } = zlib();
    const maxOutputLength = this.#owner.maxBytes();
    const chunkSize = Math.min(64 + 4 * bytes.length, 256 * KiB);
    const start = performance.now();
    let inflated: Uint8Array;
    try {
      inflated = inflateRawSync(bytes, { finishFlush: constants.Z_SYNC_FLUSH, maxOutputLength, chunkSize });
    } catch (cause) {
      this.#state = "failed";
      this.#held = () => done(null, Buffer.alloc(0));
      return this.#owner.fail(
        (cause as { code?: string }).code === "ERR_BUFFER_TOO_LARGE"
          ? new RMILimitError(`A message inflates to over ${maxOutputLength} bytes; see limits.maxMessageBytes`)
          : new RMIProtocolError(`The peer sent a message that does not inflate: ${messageOf(cause)}`, { cause }),
      );
    }
    if ((this.#inflatingTime += performance.now() - start) < SLICE) return process.nextTick(done, null, inflated);
    this.#inflatingTime = 0;
    setImmediate(done, null, inflated);
  }
}
