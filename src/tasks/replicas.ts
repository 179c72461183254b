// When a stream gets more replicas, nats-server 2.9 fills the new ones of each consumer from a snapshot. Until the
// leader's next message they count as catching up, and stand in no election. Until its next log entry they have the
// wrong term, and win none. They are reported as current all the while, so if the leader dies then, nobody follows it.
import { setTimeout as sleep } from "node:timers/promises";
import type { ConsumerAPI, ConsumerInfo } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/transport-node";
import { Codes, NANOSECONDS, REQUESTS_AT_ONCE, has, isOutage } from "./jetstream.js";
import { TokenPool } from "./tokens.js";

/** For each step. The slowest is an election, which begins within 9 s. */
const STEP_PATIENCE = 15_000;
const POLL_DELAY = 100;
/** A replica that still waits for its snapshot ignores the first entry. */
const ENTRIES = 2;

/** @internal The consumers of a stream that has just got more replicas. */
export interface Grown {
  readonly stream: string;
  readonly consumers: readonly string[];
  readonly replicas: number;
}

/** Whether the consumer has a leader, and all its followers are in step and were heard within that many ms. */
function isInStep({ config, cluster }: ConsumerInfo, replicas: number, within: number): boolean {
  const followers = (cluster?.replicas ?? []).filter(
    ({ current, lag, active }) => current && !lag && active / NANOSECONDS < within,
  );
  return Boolean(cluster?.leader) && followers.length + 1 >= (config.num_replicas || replicas);
}

/**
 * @internal Resolves when every replica of the consumers can take over. An update that changes nothing makes the leader
 * write a log entry, and disturbs neither tickets nor waiting workers, so any number of runners may do this together.
 */
export async function settleReplicas(
  nats: NatsConnection,
  api: ConsumerAPI,
  { stream, consumers, replicas }: Grown,
  signal: AbortSignal,
): Promise<void> {
  const requests = new TokenPool(REQUESTS_AT_ONCE);

  async function until(name: string, step: () => Promise<unknown>): Promise<void> {
    const attempt = (): Promise<unknown> =>
      step().catch((error: unknown) => {
        if (!isOutage(error, nats)) throw error;
      });
    const deadline = performance.now() + STEP_PATIENCE;
    while (!(await requests.limit(async () => (signal.throwIfAborted(), attempt())))) {
      if (performance.now() > deadline) throw new Error(`not every replica of the consumer ${name} answers`);
      await sleep(POLL_DELAY);
    }
  }

  async function settle(name: string): Promise<void> {
    const heardSince = (time: number): Promise<void> =>
      until(name, async () => {
        const within = performance.now() - time;
        return isInStep(await api.info(stream, name), replicas, within);
      });
    await heardSince(-Infinity);
    for (let entry = 0; entry < ENTRIES; entry++) {
      await until(name, () => api.update(stream, name, {}));
      await heardSince(performance.now());
    }
  }

  // One that fails must not leave the others at work unseen.
  for (const outcome of await Promise.allSettled(consumers.map(settle))) {
    if (outcome.status === "rejected" && !has(outcome.reason, Codes.noConsumer)) throw outcome.reason;
  }
}
