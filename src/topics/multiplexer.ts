// All the topics of one PostgreSQL pool or Redis client share one connection to the broker. It is opened with the first
// topic, opened again whenever it breaks, and closed with the last topic or with the program's own client.
import { RMIResourceUnavailableError, RMITimeoutError, ignore } from "../base/errors.js";
import { MiB, boundError } from "../base/limits.js";
import { Queue } from "../base/queue.js";
import type { Channel, ChannelListener } from "./broker-topic.js";

export type Message = readonly [channel: string, packet: Buffer];

export interface BrokerConnection {
  subscribe(channel: string): Promise<unknown>;
  unsubscribe(channel: string): Promise<unknown>;
  /** Sends the messages in order. */
  send(messages: readonly Message[]): Promise<unknown>;
  ping(): Promise<unknown>;
}

export interface ConnectionEvents {
  receive(channel: string, packet: Buffer): void;
  broken(error: unknown): void;
}

/** What differs between brokers. */
export interface Driver {
  /** For messages, such as "The Redis client". */
  readonly title: string;
  readonly maxPacketBytes: number;
  /** Whether the program has closed its client. */
  isClosed(): boolean;
  /** The signal closes the connection, also while it is still being opened. */
  connect(events: ConnectionEvents, signal: AbortSignal): Promise<BrokerConnection>;
}

/** Tells the other processes that some values of a channel were not sent. No packet of a value is this short. */
const GAP = Buffer.of(0);

const BATCH_BYTES = MiB;
/** The most that may wait to be sent, as while the broker is down. */
const MAX_QUEUED_BYTES = 64 * MiB;
/** The memory of a queued message without its packet. */
const MESSAGE_BYTES = 200;

/** In milliseconds. Neither kind of client has an event for being closed, so that is checked at this interval. */
const POLL_INTERVAL = 250;
const PING_INTERVAL = 10_000;
const REPLY_TIMEOUT = 10_000;
const FIRST_RETRY_DELAY = 100;
const LONGEST_RETRY_DELAY = 5000;

/** One connection, with the channels that it has subscribed to. */
class Attempt {
  connection!: BrokerConnection;
  readonly subscribed = new Set<string>();
  /** The channels whose subscription the broker has refused. They are tried again after each ping. */
  readonly refused = new Set<string>();
  readonly #controller = new AbortController();
  /** It is aborted when the connection has broken or is no longer needed. */
  readonly signal = this.#controller.signal;
  #interrupt: (error: unknown) => void = ignore;

  end(error?: unknown): void {
    this.#interrupt(error);
    this.#controller.abort(error);
  }

  /** Waits for the broker's reply. A connection that has died silently never replies, so there is a timeout. */
  async reply<T>(request: () => Promise<T>): Promise<T> {
    this.signal.throwIfAborted();
    const timedOut = (): void => this.end(new RMITimeoutError(`The broker did not reply in ${REPLY_TIMEOUT} ms`));
    const timer = setTimeout(timedOut, REPLY_TIMEOUT);
    try {
      return await new Promise((resolve, reject) => {
        this.#interrupt = reject;
        request().then(resolve, reject);
      });
    } finally {
      clearTimeout(timer);
    }
  }
}

export class Multiplexer {
  readonly #driver: Driver;
  readonly #listeners = new Map<string, Set<ChannelListener>>();
  /** The channels whose subscription must be brought up to date. */
  readonly #changed = new Set<string>();
  /** The listeners that have been told of their subscription on the current connection. */
  #confirmed = new WeakSet<ChannelListener>();
  readonly #outbox = new Queue<Message>();
  #queuedBytes = 0;
  /** The channels of which a value was lost before it reached the broker. */
  readonly #gaps = new Set<string>();
  /** The same for values that the broker refused. They wait for the next ping, or a lasting refusal would spin. */
  readonly #laterGaps = new Set<string>();
  #running = false;
  #wake: () => void = ignore;

  constructor(driver: Driver) {
    this.#driver = driver;
  }

  open(channel: string, listener: ChannelListener): Channel {
    this.#checkOpen();
    const listeners = this.#listeners.get(channel) ?? new Set();
    this.#listeners.set(channel, listeners.add(listener));
    this.#changed.add(channel);
    this.#start();
    return {
      maxPacketBytes: this.#driver.maxPacketBytes,
      checkOpen: () => this.#checkOpen(),
      send: (packets) => this.#enqueue(channel, packets, listener),
      close: () => {
        listeners.delete(listener);
        if (listeners.size === 0) this.#listeners.delete(channel);
        this.#changed.add(channel);
        this.#wake();
      },
    };
  }

  get #hasTopics(): boolean {
    return this.#listeners.size > 0 && !this.#driver.isClosed();
  }

  #checkOpen(): void {
    if (this.#driver.isClosed()) throw new RMIResourceUnavailableError(`${this.#driver.title} is closed`);
  }

  #enqueue(channel: string, packets: Buffer[], publisher: ChannelListener): void {
    if (this.#queuedBytes > MAX_QUEUED_BYTES) {
      this.#gaps.add(channel);
      return publisher.report(boundError("The size of the unsent values", this.#queuedBytes, MAX_QUEUED_BYTES));
    }
    for (const packet of packets) {
      this.#outbox.push([channel, packet]);
      this.#queuedBytes += packet.length + MESSAGE_BYTES;
    }
    this.#start();
  }

  #takeBatch(): Message[] {
    const batch: Message[] = [];
    const before = this.#queuedBytes;
    while (this.#outbox.length > 0 && before - this.#queuedBytes < BATCH_BYTES) {
      const message = this.#outbox.shift()!;
      this.#queuedBytes -= message[1].length + MESSAGE_BYTES;
      batch.push(message);
    }
    for (const channel of this.#gaps) batch.push([channel, GAP]);
    this.#gaps.clear();
    return batch;
  }

  #start(): void {
    if (this.#running) this.#wake();
    else void this.#run();
  }

  /** Returns early when there is something to do. */
  #idle(milliseconds: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, milliseconds);
      this.#wake = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }

  async #run(): Promise<void> {
    this.#running = true;
    for (let delay = FIRST_RETRY_DELAY; ; delay = Math.min(2 * delay, LONGEST_RETRY_DELAY)) {
      const attempt = new Attempt();
      try {
        await this.#connect(attempt);
        await this.#serve(attempt);
        attempt.end();
        if (this.#outbox.length > 0) continue;
      } catch (error) {
        attempt.end(error);
        for (const channel of this.#listeners.keys()) this.#report(channel, error);
        if (attempt.subscribed.size > 0) delay = FIRST_RETRY_DELAY;
        const retryAt = performance.now() + delay * (0.5 + Math.random() / 2);
        while (this.#hasTopics && performance.now() < retryAt) await this.#idle(FIRST_RETRY_DELAY);
      }
      if (!this.#hasTopics) break;
    }
    while (this.#outbox.length > 0) this.#takeBatch();
    this.#running = false;
  }

  async #connect(attempt: Attempt): Promise<void> {
    const events: ConnectionEvents = {
      receive: (channel, packet) => {
        for (const listener of this.#listeners.get(channel) ?? []) {
          if (packet.equals(GAP)) listener.missed();
          else listener.receive(packet);
        }
      },
      broken: (error) => {
        attempt.end(error);
        this.#wake();
      },
    };
    attempt.connection = await attempt.reply(() => this.#driver.connect(events, attempt.signal));
    this.#confirmed = new WeakSet();
    for (const channel of this.#listeners.keys()) this.#changed.add(channel);
  }

  /** Returns when no topic is left and everything has been sent. It throws when the connection breaks. */
  async #serve(attempt: Attempt): Promise<void> {
    let pingAt = performance.now() + PING_INTERVAL;
    for (;;) {
      attempt.signal.throwIfAborted();
      for (const channel of Array.from(this.#changed)) await this.#updateSubscription(attempt, channel);
      if (performance.now() >= pingAt) {
        await attempt.reply(() => attempt.connection.ping());
        pingAt = performance.now() + PING_INTERVAL;
        for (const channel of attempt.refused) this.#changed.add(channel);
        for (const channel of this.#laterGaps) this.#gaps.add(channel);
        this.#laterGaps.clear();
      }
      const batch = this.#takeBatch();
      if (batch.length > 0) await this.#send(attempt, batch);
      else if (!this.#hasTopics) return;
      else if (this.#changed.size === 0 && !attempt.signal.aborted) await this.#idle(POLL_INTERVAL);
    }
  }

  async #updateSubscription(attempt: Attempt, channel: string): Promise<void> {
    const { connection, subscribed, refused } = attempt;
    this.#changed.delete(channel);
    refused.delete(channel);
    if (!this.#listeners.has(channel)) {
      if (subscribed.delete(channel)) await attempt.reply(() => connection.unsubscribe(channel));
      return;
    }
    if (!subscribed.has(channel)) {
      const isAccepted = await this.#request(attempt, [channel], () => connection.subscribe(channel));
      (isAccepted ? subscribed : refused).add(channel);
      if (!isAccepted) return;
    }
    for (const listener of this.#listeners.get(channel) ?? []) {
      if (this.#confirmed.has(listener)) continue;
      this.#confirmed.add(listener);
      listener.subscribed();
    }
  }

  async #send(attempt: Attempt, batch: Message[]): Promise<void> {
    const channels = new Set(batch.map(([channel]) => channel));
    try {
      const isAccepted = await this.#request(attempt, channels, () => attempt.connection.send(batch));
      if (!isAccepted) for (const channel of channels) this.#laterGaps.add(channel);
    } catch (error) {
      // The broker may have taken these messages, so sending them again could deliver them twice.
      for (const channel of channels) this.#gaps.add(channel);
      throw error;
    }
  }

  /** Returns false if the broker refuses the request, as for a missing permission. The other channels carry on. */
  async #request(attempt: Attempt, channels: Iterable<string>, request: () => Promise<unknown>): Promise<boolean> {
    try {
      await attempt.reply(request);
      return true;
    } catch (error) {
      await attempt.reply(() => attempt.connection.ping());
      for (const channel of channels) this.#report(channel, error);
      return false;
    }
  }

  #report(channel: string, error: unknown): void {
    for (const listener of this.#listeners.get(channel) ?? []) listener.report(error);
  }
}

const multiplexers = new WeakMap<object, Multiplexer>();

export function multiplexerOf(client: object, createDriver: () => Driver): Multiplexer {
  if (!multiplexers.has(client)) multiplexers.set(client, new Multiplexer(createDriver()));
  return multiplexers.get(client)!;
}
