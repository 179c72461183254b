import type { NatsConnection } from "@nats-io/transport-node";
import { RMIConfigurationError } from "../base/errors.js";
import { Bucket } from "./bucket.js";
import type { SharedStore } from "./cache.js";
import { Coordinator } from "./coordinator.js";
import type { Settings } from "./options.js";
import { TicketQueues } from "./queues.js";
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
  const queues = new TicketQueues(nats, manager, settings);
  return {
    coordinator: new Coordinator(nats, queues, settings),
    worker: new Worker(nats, queues, settings),
    store: new Bucket(nats, new Kvm(nats), settings),
  };
}
