import { RMIConfigurationError, guarded, ignore } from "../base/errors.js";
import { MiB } from "../base/limits.js";
import { BrokerTopic, checkTopicName, type BrokerTopicOptions } from "./broker-topic.js";
import { multiplexerOf, type BrokerConnection, type ConnectionEvents, type Driver } from "./multiplexer.js";

/** The part of a client from the package `redis`, version 5 or later, that a topic uses. */
export interface RedisClient {
  readonly isOpen: boolean;
  duplicate(): RedisClient;
  connect(): Promise<unknown>;
  destroy(): unknown;
  on(event: "error" | "connect", listener: (error: unknown) => void): unknown;
  subscribe(channel: string, listener: (message: Buffer) => void, asBuffers: true): Promise<unknown>;
  unsubscribe(channel: string): Promise<unknown>;
  publish(channel: string, message: Buffer): Promise<unknown>;
  ping(): Promise<unknown>;
}

/**
 * A connection that has subscribed cannot publish, so there are two. Both are copies of the program's client, so that
 * values which are still waiting can be sent after the program has closed that client.
 */
async function connect(client: RedisClient, events: ConnectionEvents, signal: AbortSignal): Promise<BrokerConnection> {
  const copies = [client.duplicate(), client.duplicate()];
  const [subscriber, publisher] = copies;
  // A copy does not reconnect by itself, because the topics must know exactly when they may have missed a value.
  for (const copy of copies) copy.on("error", (error) => events.broken(error));
  signal.addEventListener("abort", () => copies.forEach((copy) => guarded(() => copy.destroy(), ignore)));
  await Promise.all(copies.map((copy) => copy.connect()));
  return {
    subscribe: (channel) => subscriber.subscribe(channel, (packet) => events.receive(channel, packet), true),
    unsubscribe: (channel) => subscriber.unsubscribe(channel),
    send: (messages) => Promise.all(messages.map(([channel, packet]) => publisher.publish(channel, packet))),
    ping: () => Promise.all(copies.map((copy) => copy.ping())),
  };
}

function createDriver(client: RedisClient): Driver {
  let wasOpen = false;
  // It may be opened and closed again between two looks.
  client.on("connect", () => (wasOpen = true));
  return {
    title: "The Redis client",
    maxPacketBytes: MiB,
    // A client that the program has not connected yet is not open either.
    isClosed: () => (wasOpen ||= client.isOpen) && !client.isOpen,
    connect: (events, signal) => connect(client, events, signal),
  };
}

/**
 * A `Topic` whose values reach the subscribers of every topic of that name on the same Redis server. All the topics of
 * a client share two connections of their own, until the last topic or the client is closed.
 */
export function redisTopic<T = unknown>(
  client: RedisClient,
  name: string,
  options: BrokerTopicOptions = {},
): BrokerTopic<T> {
  if (typeof client?.duplicate !== "function" || typeof client.destroy !== "function") {
    throw new RMIConfigurationError(
      'The first argument of redisTopic() must be a client from the package "redis", version 5 or later',
    );
  }
  checkTopicName(name);
  const multiplexer = multiplexerOf(client, () => createDriver(client));
  return new BrokerTopic((listener) => multiplexer.open(`farcall:topic:${name}`, listener), options);
}
