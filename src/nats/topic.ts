import { randomBytes } from "node:crypto";
import type { NatsConnection, Subscription } from "@nats-io/transport-node";
import { RMIResourceUnavailableError, expectOfPeer, guarded, ignore } from "../base/errors.js";
import { defaultLimits, limitError } from "../base/limits.js";
import { decodeValue, preEncode } from "../messaging/pre-encode.js";
import { Topic, type TopicOptions } from "../messaging/topic.js";
import { Broker } from "./broker.js";
import { asBuffer } from "./packets.js";
import { topicSubject } from "./subjects.js";

// A value travels in one or more parts. Each starts with the format, the publisher's id, and three big-endian 32-bit
// counts: the value's number, its size, and the part's place in it.
const FORMAT = 1;
const ID_END = 13;
const HEADER_BYTES = ID_END + 12;

/** Bounds on the values that are half here. Their publishers may have died, so the oldest gives way. */
const MAX_PARTIAL_VALUES = 1024;
const MAX_PARTIAL_BYTES = 2 * defaultLimits.maxMessageBytes;

interface PartialValue {
  number: number;
  bytes: Uint8Array;
  filled: number;
}

/** A topic that spans processes; see `natsTopic`. `size` counts the subscribers of this process. */
export class NatsTopic<T = unknown> extends Topic<T> {
  readonly #broker: Broker;
  readonly #subject: string;
  readonly #subscription: Subscription;
  readonly #stopWatching: () => void;
  readonly #id = randomBytes(ID_END - 1).toString("hex");
  #published = 0;
  /** By publisher. NATS keeps each publisher's order, so each has one at most. */
  readonly #partial = new Map<string, PartialValue>();
  #partialBytes = 0;
  #closed = false;

  /** @internal */
  constructor(broker: Broker, name: string, options: TopicOptions) {
    super(options);
    const report = (error: unknown): void => guarded(() => options.onError?.(error), ignore);
    this.#broker = broker;
    this.#subject = topicSubject(name);
    this.#subscription = broker.subscribe(
      this.#subject,
      ({ data }) => guarded(() => this.#receive(asBuffer(data)), report),
      report,
    );
    this.#stopWatching = broker.watch({
      denied: (subject, error) => {
        if (subject === this.#subject) report(error);
      },
    });
  }

  /** Subscribers in this process get the value at once. Those elsewhere get it at most once, and in order. */
  override publish(value: T): void {
    if (this.#closed) throw new RMIResourceUnavailableError("The topic is closed");
    this.#broker.checkOpen();
    // First, so that what a listener here publishes in answer comes second everywhere.
    this.#broadcast(preEncode(value).bytes);
    super.publish(value);
  }

  /** Stops listening on NATS. Until then, the NATS connection keeps the topic from being collected. */
  close(): void {
    this.#closed = true;
    this.#subscription.unsubscribe();
    this.#stopWatching();
    this.#partial.clear();
  }

  #broadcast(bytes: Uint8Array): void {
    const room = Math.max(1, this.#broker.maxPayload - HEADER_BYTES);
    const number = this.#published++ >>> 0;
    for (let start = 0; start < bytes.length; start += room) {
      const part = bytes.subarray(start, start + room);
      const packet = Buffer.allocUnsafe(HEADER_BYTES + part.length);
      packet[0] = FORMAT;
      packet.write(this.#id, 1, "hex");
      packet.writeUInt32BE(number, ID_END);
      packet.writeUInt32BE(bytes.length, ID_END + 4);
      packet.writeUInt32BE(start, ID_END + 8);
      packet.set(part, HEADER_BYTES);
      this.#broker.publish(this.#subject, packet);
    }
  }

  #receive(packet: Buffer): void {
    expectOfPeer(packet[0] === FORMAT && packet.length > HEADER_BYTES, "topic message");
    const publisher = packet.toString("hex", 1, ID_END);
    if (publisher === this.#id) return;
    const bytes = this.#assemble(publisher, packet);
    if (bytes && this.size > 0) super.publish(decodeValue(bytes) as T);
  }

  /** The value's bytes, if this part completes them. A value that has lost a part is dropped whole. */
  #assemble(publisher: string, packet: Buffer): Uint8Array | undefined {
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

  #take(publisher: string): PartialValue | undefined {
    const value = this.#partial.get(publisher);
    this.#partial.delete(publisher);
    this.#partialBytes -= value?.bytes.length ?? 0;
    return value;
  }
}

/** A `Topic` whose values reach the subscribers of every topic of that name, in any process on this NATS. */
export function natsTopic<T = unknown>(nats: NatsConnection, name: string, options: TopicOptions = {}): NatsTopic<T> {
  return new NatsTopic(Broker.of(nats), name, options);
}
