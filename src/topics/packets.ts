// How a topic's values are sent through a broker. A value is sent in one or more packets. Each packet starts with the
// format, the publisher's id, and three big-endian 32-bit numbers: the value's number, its size, and the part's offset.
import { randomBytes } from "node:crypto";
import { expectOfPeer } from "../base/errors.js";
import { defaultLimits, limitError } from "../base/limits.js";

const FORMAT = 1;
const ID_END = 13;
const HEADER_BYTES = ID_END + 12;

/** Limits on the values that have arrived in part. Their publishers may have died, so the oldest is dropped first. */
const MAX_PARTIAL_VALUES = 1024;
const MAX_PARTIAL_BYTES = 2 * defaultLimits.maxMessageBytes;

interface PartialValue {
  number: number;
  bytes: Uint8Array;
  filled: number;
}

/** Splits the values of one topic into packets, and joins the packets of other publishers into values. */
export class PacketCodec {
  readonly #id = randomBytes(ID_END - 1).toString("hex");
  #published = 0;
  /** By publisher. A broker keeps the order of each publisher's packets, so each has at most one partial value. */
  readonly #partial = new Map<string, PartialValue>();
  #partialBytes = 0;

  split(bytes: Uint8Array, maxPacketBytes: number): Buffer[] {
    const partBytes = Math.max(1, maxPacketBytes - HEADER_BYTES);
    const number = this.#published++ >>> 0;
    const packets: Buffer[] = [];
    for (let start = 0; start < bytes.length; start += partBytes) {
      const part = bytes.subarray(start, start + partBytes);
      const packet = Buffer.allocUnsafe(HEADER_BYTES + part.length);
      packet[0] = FORMAT;
      packet.write(this.#id, 1, "hex");
      packet.writeUInt32BE(number, ID_END);
      packet.writeUInt32BE(bytes.length, ID_END + 4);
      packet.writeUInt32BE(start, ID_END + 8);
      packet.set(part, HEADER_BYTES);
      packets.push(packet);
    }
    return packets;
  }

  /**
   * Returns the bytes of a value if this packet completes it. A value that has lost a packet is dropped whole. This
   * codec's own packets are ignored.
   */
  join(packet: Buffer): Uint8Array | undefined {
    expectOfPeer(packet[0] === FORMAT && packet.length > HEADER_BYTES, "topic message");
    const publisher = packet.toString("hex", 1, ID_END);
    if (publisher === this.#id) return undefined;
    const number = packet.readUInt32BE(ID_END);
    const size = packet.readUInt32BE(ID_END + 4);
    const start = packet.readUInt32BE(ID_END + 8);
    const part = packet.subarray(HEADER_BYTES);
    const earlier = this.#take(publisher);
    expectOfPeer(start + part.length <= size, "topic message");
    if (part.length === size) return part;

    const { maxMessageBytes } = defaultLimits;
    if (size > maxMessageBytes + HEADER_BYTES) throw limitError("maxMessageBytes", size, maxMessageBytes);
    const value = start === 0 ? { number, bytes: new Uint8Array(size), filled: 0 } : earlier;
    if (value?.number !== number || value.filled !== start || value.bytes.length !== size) return undefined;
    value.bytes.set(part, start);
    if ((value.filled += part.length) === size) return value.bytes;
    this.#partial.set(publisher, value);
    this.#partialBytes += size;
    for (const oldest of this.#partial.keys()) {
      if (this.#partial.size <= MAX_PARTIAL_VALUES && this.#partialBytes <= MAX_PARTIAL_BYTES) break;
      this.#take(oldest);
    }
    return undefined;
  }

  clear(): void {
    this.#partial.clear();
    this.#partialBytes = 0;
  }

  #take(publisher: string): PartialValue | undefined {
    const value = this.#partial.get(publisher);
    this.#partial.delete(publisher);
    this.#partialBytes -= value?.bytes.length ?? 0;
    return value;
  }
}
