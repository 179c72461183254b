import type { NatsConnection } from "@nats-io/transport-node";
import { RMIConfigurationError } from "../base/errors.js";
import { Broker } from "../nats/broker.js";
import { Bucket } from "./bucket.js";
import type { SharedStore } from "./cache.js";
import { Coordinator } from "./coordinator.js";
import { Patience } from "./jetstream.js";
import type { Settings } from "./options.js";
import { Presence } from "./presence.js";
import { TicketQueues } from "./queues.js";
import { Streams } from "./streams.js";
import { Worker } from "./worker.js";

/** @internal A runner's parts on NATS. Each makes what it needs there on first use. */
export interface Cluster {
  readonly coordinator: Coordinator;
  readonly worker: Worker;
  readonly store: SharedStore;
}

function missing(cause: unknown): never {
  const advice = "npm install @nats-io/jetstream @nats-io/kv";
  throw new RMIConfigurationError(`A task runner with the nats option needs two more packages: ${advice}`, { cause });
}

/**
 * @internal The only importer of these packages, so that a runner without `nats` needs none of them. With `catch`
 * right on the import, a bundler does without them too.
 */
export async function joinCluster(nats: NatsConnection, settings: Settings): Promise<Cluster> {
  const { jetstreamManager } = await import("@nats-io/jetstream").catch(missing);
  const { Kvm } = await import("@nats-io/kv").catch(missing);
  const manager = await jetstreamManager(nats, { checkAPI: false });
  const broker = Broker.shared(nats);
  const patience = new Patience(nats, settings.ackWait);
  const presence = new Presence(nats, broker, patience, settings);
  const streams = new Streams(nats, broker, manager, settings);
  const bucket = new Bucket(broker, new Kvm(nats), streams, settings);
  const queues = new TicketQueues({ nats, manager, patience, presence, streams, bucket }, settings);
  return {
    coordinator: new Coordinator(nats, queues, patience, settings),
    worker: new Worker(nats, queues, bucket, settings),
    store: bucket,
  };
}
