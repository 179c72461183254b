import { decodeValue } from "../addons.js";
import { RMIConfigurationError, RMIResourceUnavailableError, guarded, ignore } from "../base/errors.js";
import { Topic, preEncode } from "../common.js";
import { PacketCodec } from "./packets.js";

export interface BrokerTopicOptions {
  /** Is called with errors of the broker, with messages that cannot be decoded, and with what local listeners throw. */
  onError?: (error: unknown) => void;
}

/** What a channel tells its topic. None of these functions throws. */
export interface ChannelListener {
  receive(packet: Buffer): void;
  /** The broker has confirmed the subscription, for the first time or after an interruption. */
  subscribed(): void;
  /** Another publisher could not send some of its values. */
  missed(): void;
  report(error: unknown): void;
}

/** One topic's subscription at a broker. */
export interface Channel {
  readonly maxPacketBytes: number;
  /** Throws if the program has closed its client of the broker. */
  checkOpen(): void;
  /** Sends the packets of one value. It does not throw. */
  send(packets: Buffer[]): void;
  close(): void;
}

const MAX_NAME_BYTES = 200;

export function checkTopicName(name: unknown): void {
  if (typeof name !== "string" || name === "" || !name.isWellFormed() || Buffer.byteLength(name) > MAX_NAME_BYTES) {
    throw new RMIConfigurationError(`A topic's name must be text of 1 to ${MAX_NAME_BYTES} bytes`);
  }
}

/** A topic that spans processes through a broker. `size` counts only the subscribers in this process. */
export class BrokerTopic<T = unknown> extends Topic<T> {
  /** Resolves when the broker first confirms the subscription, or when the topic is closed. It never rejects. */
  readonly ready: Promise<void>;
  readonly #codec = new PacketCodec();
  readonly #channel: Channel;
  /** The live values that must read again when this topic may have missed an event. */
  readonly #gapListeners = new Set<() => void>();
  #setReady!: () => void;
  #closed = false;

  /** @internal */
  constructor(open: (listener: ChannelListener) => Channel, options: BrokerTopicOptions) {
    super(options);
    this.ready = new Promise((resolve) => (this.#setReady = resolve));
    const report = (error: unknown): void => guarded(() => options.onError?.(error), ignore);
    const missed = (): void => Array.from(this.#gapListeners).forEach((listener) => guarded(listener, report));
    this.#channel = open({
      receive: (packet) => guarded(() => this.#receive(packet), report),
      subscribed: () => {
        this.#setReady();
        missed();
      },
      missed,
      report,
    });
  }

  /** Subscribers in this process get the value at once. Those in other processes get it at most once, and in order. */
  override publish(value: T): void {
    if (this.#closed) throw new RMIResourceUnavailableError("The topic is closed");
    this.#channel.checkOpen();
    // The value is sent first, so that a value that a local listener publishes in answer comes second everywhere.
    this.#channel.send(this.#codec.split(preEncode(value).bytes, this.#channel.maxPacketBytes));
    super.publish(value);
  }

  /** Ends the subscription at the broker. Until then, the topic cannot be garbage collected. */
  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.#channel.close();
    this.#codec.clear();
    this.#gapListeners.clear();
    this.#setReady();
  }

  /** @internal `live` listens here. Returns the function that removes the listener. */
  [Symbol.for("farcall.onBrokerConnect")](listener: () => void): () => void {
    this.#gapListeners.add(listener);
    return () => void this.#gapListeners.delete(listener);
  }

  #receive(packet: Buffer): void {
    const bytes = this.#codec.join(packet);
    if (bytes && this.size > 0) super.publish(decodeValue(bytes) as T);
  }
}
