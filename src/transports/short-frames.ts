// A short message is put into its WebSocket frame here, and written to the TCP socket in one piece. ws's own `send`
// adds about 5% to a call, and on a server it writes the header and the payload apart.
import * as ws from "ws";

/** With its header, such a message still fits Node's pool of small buffers. */
export const MAX_SHORT_BYTES = 4000;

const FINAL_BINARY = 0x82;
/** In place of a length that follows in two bytes. */
const LONGER = 126;
const MASKED_BINARY = { fin: true, opcode: 2, mask: true, readOnly: true };

/** An export of ws that its declarations lack. */
interface WithSender {
  Sender: { frame(payload: Uint8Array, options: object): Uint8Array[] };
}

/** RFC 6455, section 5.2. */
export function frameShort(payload: Uint8Array, masked: boolean): Uint8Array {
  if (masked) {
    // One part, unless the random mask happens to be zero.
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
