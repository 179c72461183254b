// Deflates and inflates single messages, as permessage-deflate (RFC 7692) defines them.
import { RMILimitError, RMIProtocolError, messageOf } from "../../base/errors.js";
import { KiB } from "../../base/limits.js";
import { Queue } from "../../base/queue.js";
import { loans } from "../../values/binary.js";

/** A sender removes this from the end of each message, and the receiver appends it again. */
const TAIL = Uint8Array.of(0, 0, 0xff, 0xff);
/** How far back in a message a block can refer. */
const WINDOW_BYTES = 32 * KiB;
/** zlib must be started again after each final block. A message may have this many, and one more for each KiB. */
const FINAL_BLOCKS = 16;
/** Half of Node's thread pool, which files and DNS need too. This also limits the memory of zlib's streams. */
const MAX_THREADS = 2;

/** It is not imported, so that a bundle that includes this file for a page, or never compresses, needs no zlib. */
function zlib(): typeof import("zlib") {
  return process.getBuiltinModule("node:zlib");
}

function optionsFor({ length }: Uint8Array, windowBits: number): object {
  // The result is a view of a chunk, so a chunk must not be larger than the message.
  return { windowBits, finishFlush: zlib().constants.Z_SYNC_FLUSH, chunkSize: Math.min(length, 256 * KiB) };
}

export function deflateNow(bytes: Uint8Array, windowBits: number): Uint8Array {
  return zlib().deflateRawSync(bytes, optionsFor(bytes, windowBits)).subarray(0, -TAIL.length);
}

/** Jobs that wait for a thread, oldest first. */
const jobs = new Queue<() => void>();
let busyThreads = 0;

function startJobs(): void {
  for (; busyThreads < MAX_THREADS && jobs.length > 0; busyThreads++) jobs.shift()!();
}

export function deflateInThread(bytes: Uint8Array, windowBits: number): Promise<Uint8Array> {
  return new Promise((resolve, reject) => {
    jobs.push(() =>
      zlib().deflateRaw(bytes, optionsFor(bytes, windowBits), (error, deflated) => {
        busyThreads--;
        startJobs();
        if (error) reject(error);
        else resolve(deflated.subarray(0, -TAIL.length));
      }),
    );
    startJobs();
  });
}

interface SharedResult {
  readonly deflated: Promise<Uint8Array>;
  users: number;
}

/** By buffer, and then by the range of the buffer and the size of the window. */
const sharedResults = new WeakMap<object, Map<string, SharedResult>>();

/**
 * Like `deflateInThread`, but sockets that send the same bytes at the same time share the work and the result. Each must
 * call `release` once it has sent them, because their buffer can then be filled with something else.
 */
export function deflateShared(
  bytes: Uint8Array,
  windowBits: number,
): { deflated: Promise<Uint8Array>; release?: () => void } {
  const { buffer, byteOffset, length } = bytes;
  // A program could break its promise not to change transferred bytes. That must not show one peer another's data.
  if (loans.has(buffer)) return { deflated: deflateInThread(bytes, windowBits) };
  const results = sharedResults.get(buffer) ?? new Map<string, SharedResult>();
  const key = `${byteOffset} ${length} ${windowBits}`;
  const result = results.get(key) ?? { deflated: deflateInThread(bytes, windowBits), users: 0 };
  sharedResults.set(buffer, results.set(key, result));
  result.users++;
  const release = (): void => {
    if (--result.users === 0) results.delete(key);
  };
  return { deflated: result.deflated, release };
}

/** Throws an RMILimitError if the message inflates to more than `maxBytes`, and an RMIProtocolError if it is invalid. */
export function inflate(fragments: Uint8Array[], maxBytes: number): Uint8Array {
  const tooLarge = (): Error =>
    new RMILimitError(`A message inflates to over ${maxBytes} bytes; see limits.maxMessageBytes`);
  const { constants, inflateRawSync } = zlib();
  let rest = Buffer.concat([...fragments, TAIL]);
  const maxParts = FINAL_BLOCKS + rest.length / KiB;
  const parts: Uint8Array[] = [];
  let size = 0;
  let dictionary: Uint8Array | undefined;
  // zlib stops after a block that is marked as final, but more blocks may follow it (section 7.2.1).
  for (;;) {
    try {
      const { buffer, engine } = inflateRawSync(rest, {
        finishFlush: constants.Z_SYNC_FLUSH,
        maxOutputLength: Math.max(1, maxBytes - size),
        chunkSize: Math.min(64 + 4 * rest.length, 256 * KiB),
        dictionary,
        info: true,
      }) as unknown as { buffer: Uint8Array; engine: { bytesWritten: number } };
      parts.push(buffer);
      size += buffer.length;
      rest = rest.subarray(engine.bytesWritten);
    } catch (cause) {
      if ((cause as { code?: string }).code === "ERR_BUFFER_TOO_LARGE") throw tooLarge();
      throw new RMIProtocolError(`The peer sent a message that does not inflate: ${messageOf(cause)}`, { cause });
    }
    if (size > maxBytes) throw tooLarge();
    // All that is left is the empty block that ends every message.
    if (rest.length <= 1 + TAIL.length) return parts.length === 1 ? parts[0] : Buffer.concat(parts);
    if (parts.length >= maxParts)
      throw new RMILimitError("A compressed message has too many final blocks for its size");
    const history = [dictionary ?? Buffer.alloc(0), parts.at(-1)!.subarray(-WINDOW_BYTES)];
    dictionary = Buffer.concat(history).subarray(-WINDOW_BYTES);
  }
}
