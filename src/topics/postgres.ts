import { createHash } from "node:crypto";
import { RMIConfigurationError } from "../base/errors.js";
import { BrokerTopic, checkTopicName, type BrokerTopicOptions } from "./broker-topic.js";
import { multiplexerOf, type BrokerConnection, type ConnectionEvents } from "./multiplexer.js";

/** The part of a `Pool` from the package `pg` that a topic uses. */
export interface PostgresPool {
  readonly totalCount: number;
  readonly ending?: boolean;
  readonly options?: { readonly max?: number | undefined };
  connect(): Promise<PostgresClient>;
}

interface PostgresClient {
  query(text: string, values?: unknown[]): Promise<unknown>;
  on(event: "notification", listener: (message: { channel: string; payload?: string | undefined }) => void): unknown;
  on(event: "error", listener: (error: Error) => void): unknown;
  release(destroy: boolean): void;
}

/** The payload of a NOTIFY is text of less than 8,000 bytes. This many bytes take 7,996 in base64. */
const MAX_PACKET_BYTES = 5997;

const NOTIFY_ALL =
  "SELECT pg_notify(channel, payload) FROM unnest($1::text[], $2::text[]) AS message(channel, payload)";

/** LISTEN takes no parameters, and PostgreSQL cuts a name off at 63 bytes. A hash is always a safe, whole identifier. */
function channelOf(name: string): string {
  return `farcall_${createHash("sha256").update(name).digest("hex").slice(0, 40)}`;
}

async function connect(pool: PostgresPool, events: ConnectionEvents, signal: AbortSignal): Promise<BrokerConnection> {
  const client = await pool.connect();
  client.on("error", (error) => events.broken(error));
  // The client is destroyed, so that no query of the program gets a connection that still listens.
  if (signal.aborted) client.release(true);
  else signal.addEventListener("abort", () => client.release(true));
  client.on("notification", ({ channel, payload = "" }) => events.receive(channel, Buffer.from(payload, "base64")));
  return {
    subscribe: (channel) => client.query(`LISTEN ${channel}`),
    unsubscribe: (channel) => client.query(`UNLISTEN ${channel}`),
    send: (messages) =>
      client.query(NOTIFY_ALL, [
        messages.map(([channel]) => channel),
        messages.map(([, packet]) => packet.toString("base64")),
      ]),
    ping: () => client.query("SELECT 1"),
  };
}

/**
 * A `Topic` whose values reach the subscribers of every topic of that name on the same PostgreSQL database. All the
 * topics of a pool share one of its connections, until the last of them is closed or the pool is ended.
 */
export function postgresTopic<T = unknown>(
  pool: PostgresPool,
  name: string,
  options: BrokerTopicOptions = {},
): BrokerTopic<T> {
  if (typeof pool?.connect !== "function" || typeof pool.totalCount !== "number") {
    throw new RMIConfigurationError('The first argument of postgresTopic() must be a Pool from the package "pg"');
  }
  if (pool.options?.max === 1) {
    throw new RMIConfigurationError("postgresTopic() keeps one connection of the pool, so `max` must be 2 or more");
  }
  checkTopicName(name);
  const multiplexer = multiplexerOf(pool, () => ({
    title: "The PostgreSQL pool",
    maxPacketBytes: MAX_PACKET_BYTES,
    isClosed: () => pool.ending === true,
    connect: (events, signal) => connect(pool, events, signal),
  }));
  return new BrokerTopic((listener) => multiplexer.open(channelOf(name), listener), options);
}
