// A short message is put into its WebSocket frame here, and written to the TCP socket in one piece. ws's own `send`
// adds about 5% to a call, and on a server it writes the header and the payload apart. Short messages that arrive
// whole are taken out of their frames here too, which spares each a Writable and two events.
import * as ws from "ws";

/** With its header, such a message still fits Node's pool of small buffers. */
export const MAX_SHORT_BYTES = 4000;
/** Up to this size, unmasking in a loop is faster than calling the native function of ws. */
const MAX_READ_BYTES = 512;

export const FINAL_BINARY = 0x82;
const MASKED = 0x80;
/** The length code which says that the real length follows in two bytes. */
export const LONGER = 126;
const MASKED_BINARY = { fin: true, opcode: 2, mask: true, readOnly: true };

export interface MessageSink {
  deliver(bytes: Uint8Array): void;
}

/** An export of ws that its declarations lack. */
interface WithSender {
  Sender: { frame(payload: Uint8Array, options: object): Uint8Array[] };
}

let maskingWorks: boolean | undefined;

/** Whether `frameShort` can make a client's frames. That takes a function which is not part of the public API of ws. */
export function canMask(): boolean {
  if (maskingWorks !== undefined) return maskingWorks;
  const payload = Uint8Array.of(42);
  try {
    const frame = frameShort(payload, true);
    const hasHeader = frame.length === 7 && frame[0] === FINAL_BINARY && frame[1] === (MASKED | 1);
    // The payload must be left as it was, because the link may have to send it again.
    return (maskingWorks = hasHeader && (frame[6] ^ frame[2]) === 42 && payload[0] === 42);
  } catch {
    return (maskingWorks = false);
  }
}

/** RFC 6455, section 5.2. */
export function frameShort(payload: Uint8Array, masked: boolean): Uint8Array {
  if (masked) {
    // ws returns one part, unless the random mask happens to be zero.
    const parts = (ws as unknown as WithSender).Sender.frame(payload, MASKED_BINARY);
    return parts.length === 1 ? parts[0] : Buffer.concat(parts);
  }
  const { length } = payload;
  const start = length < LONGER ? 2 : 4;
  const frame = Buffer.allocUnsafe(start + length);
  frame[0] = FINAL_BINARY;
  frame[1] = Math.min(length, LONGER);
  if (length >= LONGER) frame.writeUInt16BE(length, 2);
  frame.set(payload, start);
  return frame;
}

/**
 * Delivers the short, whole, binary messages at the start of a chunk, which must start with a frame. Returns how many
 * bytes they took. Anything else, and so every fault, is left for ws.
 */
export function readShort(chunk: Uint8Array, masked: boolean, sink: MessageSink): number {
  let position = 0;
  while (position + 4 <= chunk.length && chunk[position] === FINAL_BINARY) {
    let start = position + 2;
    let length = chunk[position + 1] ^ (masked ? MASKED : 0);
    if (length > LONGER) break;
    if (length === LONGER) length = (chunk[start++] << 8) | chunk[start++];
    if (masked) start += 4;
    if ((masked && length > MAX_READ_BYTES) || start + length > chunk.length) break;
    if (masked) for (let index = 0; index < length; index++) chunk[start + index] ^= chunk[start - 4 + (index & 3)];
    position = start + length;
    sink.deliver(chunk.subarray(start, position));
  }
  return position;
}
