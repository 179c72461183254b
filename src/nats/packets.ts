// The payloads of a service's NATS messages. The first byte is the kind. The reply subject is the sender's own, so the
// broker's no-responders answer, which is empty, comes back to the end that needs to know.

/** A client asks the queue group, or one instance, for a line. An instance keeps nothing until DATA follows. */
export const FIND = 1;
export const FOUND = 2;
/** The answer of an instance that is draining. */
export const LEAVING = 3;
/** A header and a part of a message. Without a part it is a probe, or gives credit. */
export const DATA = 4;
/** The sender has no such line, or has it no longer. It is never answered. */
export const CLOSE = 5;

/** The kind, two 48-bit counts and a 32-bit one, big-endian. */
export const HEADER_BYTES = 17;

export interface Header {
  /** The bytes of all the parts that were sent before this one. A receiver that has fewer has missed some. */
  position: number;
  /** The bytes that the sender has received. */
  received: number;
  /** The bytes of this message that follow in later packets. */
  remaining: number;
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function dataPacket({ position, received, remaining }: Header, part: Uint8Array): Uint8Array {
  const packet = Buffer.allocUnsafe(HEADER_BYTES + part.length);
  packet[0] = DATA;
  packet.writeUIntBE(position, 1, 6);
  packet.writeUIntBE(received, 7, 6);
  packet.writeUInt32BE(remaining, 13);
  packet.set(part, HEADER_BYTES);
  return packet;
}

/** Undefined unless the packet is DATA. */
export function readHeader(packet: Uint8Array): Header | undefined {
  if (packet[0] !== DATA || packet.length < HEADER_BYTES) return undefined;
  const bytes = asBuffer(packet);
  return { position: bytes.readUIntBE(1, 6), received: bytes.readUIntBE(7, 6), remaining: bytes.readUInt32BE(13) };
}
