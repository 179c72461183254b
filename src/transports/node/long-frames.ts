// A message that takes several reads is gathered here, in the buffer that its receiver will keep. ws would hold each
// read until the last, and then copy them together. This is only for a server's frames, which have no mask.
import { LARGE_PIECE } from "../../link/wire.js";
import { FINAL_BINARY, LONGER } from "./short-frames.js";

/** The length code which says that the real length follows in eight bytes. */
const LONGEST = 127;
const LONGEST_HEADER = 10;

export class LongFrame {
  readonly payload: Uint8Array;
  /** Below 0 while its header has yet to be skipped. */
  #filled: number;

  /** The binary message that a chunk starts with, if its length is there and is allowed. RFC 6455, section 5.2. */
  static startedBy(chunk: Uint8Array): LongFrame | undefined {
    if (chunk.length < LONGEST_HEADER || chunk[0] !== FINAL_BINARY) return undefined;
    if (chunk[1] !== LONGER && chunk[1] !== LONGEST) return undefined;
    const headerBytes = chunk[1] === LONGER ? 4 : LONGEST_HEADER;
    let length = 0;
    for (let index = 2; index < headerBytes; index++) length = 256 * length + chunk[index];
    return length <= LARGE_PIECE ? new LongFrame(headerBytes, length) : undefined;
  }

  private constructor(headerBytes: number, length: number) {
    this.payload = Buffer.allocUnsafeSlow(length);
    this.#filled = -headerBytes;
  }

  get isWhole(): boolean {
    return this.#filled === this.payload.length;
  }

  /** Where the next bytes belong. A chunk that is a view of it is not copied again. */
  get rest(): Uint8Array {
    return this.payload.subarray(this.#filled);
  }

  /** Takes its bytes from the start of a chunk, and returns what follows them. */
  fill(chunk: Uint8Array): Uint8Array {
    const { payload } = this;
    const taken = Math.min(chunk.length, payload.length - this.#filled);
    if (this.#filled < 0) payload.set(chunk.subarray(-this.#filled, taken));
    else if (chunk.buffer !== payload.buffer) payload.set(chunk.subarray(0, taken), this.#filled);
    this.#filled += taken;
    return chunk.subarray(taken);
  }
}
