import { setTimeout as sleep } from "node:timers/promises";
import type { ConsumerAPI, JetStreamManager, StreamAPI, StreamConfig, StreamInfo } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/transport-node";
import { RMIIOFailureError, messageOf } from "../base/errors.js";
import { KiB } from "../base/limits.js";
import type { Broker } from "../nats/broker.js";
import { Codes, has, unless } from "./jetstream.js";
import type { Settings } from "./options.js";
import { NewReplicas } from "./replicas.js";

/** The fewest that survive the loss of a node. */
const CLUSTER_REPLICAS = 3;
/** The nodes of a cluster that has just started take a moment to learn of each other. */
const PLACEMENT_TRIES = 10;
const PLACEMENT_DELAY = 300;
const SMALLEST_BOUND = 16 * KiB;

// Work that is left on a stream is noted in its description, so that any runner can finish it.
const HALVE = "farcall will halve max_bytes.";
const REPLICATE = "farcall will add replicas.";
const SETTLE = "farcall will check the new replicas.";

/** @internal */
export type Wanted = Partial<StreamConfig> & { name: string };

function isTooLarge(error: unknown): boolean {
  return has(error, Codes.boundTooLarge) || (has(error, Codes.noPeers) && messageOf(error).includes("storage"));
}

function tooFewNodes(replicas: number, cause: unknown): Error {
  return new Error(`${messageOf(cause)}; the cluster has too few nodes for \`replicas: ${replicas}\``, { cause });
}

function noting(config: Partial<StreamConfig>, note: string): string {
  return `${without(config, note)} ${note}`.trim();
}

function without({ description = "" }: Partial<StreamConfig>, note: string): string {
  return description.replace(note, "").trim();
}

/** @internal Whether the stream has a description besides the note that its growth leaves. */
export function isDescribed(config: StreamConfig): boolean {
  return without(config, SETTLE) !== "";
}

/**
 * A server does not tell its clients how much storage it has, but refuses a bound that it cannot reserve. So this finds
 * a bound that fits, and leaves a note to halve it: the stream then has at most half of what was free.
 */
async function fit(
  config: Partial<StreamConfig>,
  most: number,
  apply: (changes: Partial<StreamConfig>) => Promise<StreamInfo>,
): Promise<StreamInfo> {
  for (let max_bytes = 2 * most; ; max_bytes = Math.floor(max_bytes / 2)) {
    try {
      return await apply({ max_bytes, description: noting(config, HALVE) });
    } catch (error) {
      if (!isTooLarge(error) || max_bytes <= 2 * SMALLEST_BOUND) throw error;
    }
  }
}

/** @internal Makes streams that suit the server and the account. Any number of runners may be at it together. */
export class Streams {
  readonly #nats: NatsConnection;
  readonly #broker: Broker;
  readonly #api: StreamAPI;
  readonly #consumers: ConsumerAPI;
  readonly #settings: Settings;
  /** By stream. One that failed stays, or each queue would wait for the same absent node in turn. */
  readonly #settling = new Map<string, Promise<unknown>>();

  constructor(nats: NatsConnection, broker: Broker, manager: JetStreamManager, settings: Settings) {
    this.#nats = nats;
    this.#broker = broker;
    this.#api = manager.streams;
    this.#consumers = manager.consumers;
    this.#settings = settings;
  }

  /** The stream, made if it is missing. It gets a bound of up to `most` bytes if `bounded`, or if the account insists. */
  async open(wanted: Wanted, most: number, bounded: boolean): Promise<StreamInfo> {
    const madeMeanwhile = async (error: unknown): Promise<StreamInfo> => {
      if (has(error, Codes.taken)) return this.#api.info(wanted.name);
      const info = has(error, Codes.subjectsTaken) && (await this.#find(wanted.name));
      if (!info) throw error;
      return info;
    };
    const info = (await this.#find(wanted.name)) ?? (await this.#add(wanted, most, bounded).catch(madeMeanwhile));
    return this.#replicate(await this.#halve(info));
  }

  /** The stream with the replicas that it should have, if it exists. */
  async grow(name: string): Promise<StreamInfo | undefined> {
    const info = await this.#find(name);
    return info && this.#replicate(info);
  }

  /** If the stream has grown, waits until it and its consumers can lose a node. `signal` leaves that to another runner. */
  async settle(info: StreamInfo, signal: AbortSignal, consumers?: () => Promise<string[]>): Promise<void> {
    const { name, description } = info.config;
    if (!description?.includes(SETTLE)) return;
    const finish = async (): Promise<StreamInfo> => {
      const replicas = new NewReplicas(this.#nats, info, signal);
      const queues = ((await consumers?.()) ?? []).map((queue) => replicas.ofConsumer(this.#consumers, queue));
      // One that fails must not leave the others at work unseen.
      for (const outcome of await Promise.allSettled([replicas.ofStream(this.#api), ...queues])) {
        if (outcome.status === "rejected") throw outcome.reason;
      }
      const { config } = await this.#api.info(name);
      const settled = await this.#update(name, { description: without(config, SETTLE) });
      this.#settling.delete(name);
      return settled;
    };
    const unlessCalledOff = (error: unknown): StreamInfo => {
      if (!signal.aborted) throw error;
      return info;
    };
    const settling =
      this.#settling.get(name) ??
      this.#adjust(info, "confirm the new replicas of", () => finish().catch(unlessCalledOff));
    this.#settling.set(name, settling);
    await settling;
  }

  /** Gives a stream that has no bound one of up to `most` bytes, at which its oldest messages give way. */
  bound(info: StreamInfo, most: number): Promise<StreamInfo> {
    const { config } = info;
    return this.#adjust(info, "bound", async () =>
      this.#halve(await fit(config, most, (changes) => this.#update(config.name, { ...changes, discard: "old" }))),
    );
  }

  /** Drops the older half of a stream's messages. False if it has none. */
  async dropOlderHalf(name: string): Promise<boolean> {
    const messages = (await this.#find(name))?.state.messages ?? 0;
    if (messages > 0) await this.#api.purge(name, messages > 1 ? { keep: Math.floor(messages / 2) } : undefined);
    return messages > 0;
  }

  #find(name: string): Promise<StreamInfo | undefined> {
    return this.#api.info(name).catch(unless(Codes.noStream));
  }

  async #add(wanted: Wanted, most: number, bounded: boolean): Promise<StreamInfo> {
    const add = async (config: Wanted): Promise<StreamInfo> =>
      (bounded ? undefined : await this.#api.add(config).catch(unless(Codes.needsBound))) ??
      fit(config, most, (changes) => this.#api.add({ ...config, ...changes }));
    const { replicas } = this.#settings;
    const num_replicas = replicas ?? (this.#broker.isClustered ? CLUSTER_REPLICAS : 1);
    for (let tries = 1; ; tries++) {
      try {
        return await add({ ...wanted, num_replicas });
      } catch (error) {
        const lacksNodes = has(error, Codes.noPeers) && !isTooLarge(error);
        if (lacksNodes && tries < PLACEMENT_TRIES) await sleep(PLACEMENT_DELAY);
        else if (replicas !== undefined) throw lacksNodes ? tooFewNodes(replicas, error) : error;
        else if (lacksNodes) return add({ ...wanted, num_replicas: 1, description: REPLICATE });
        else if (has(error, Codes.noReplicas)) return add({ ...wanted, num_replicas: 1 });
        else throw error;
      }
    }
  }

  async #halve(info: StreamInfo): Promise<StreamInfo> {
    const { config } = info;
    if (!config.description?.includes(HALVE)) return info;
    const changes = { max_bytes: Math.floor(config.max_bytes / 2), description: without(config, HALVE) };
    return this.#adjust(info, "bound", () => this.#update(config.name, changes));
  }

  /**
   * Without the option, the replicas of a stream are its operator's choice, unless it was made while nodes were away.
   * None is ever taken away, or runners with different options would undo each other's work.
   */
  async #replicate(info: StreamInfo): Promise<StreamInfo> {
    const { config } = info;
    const isShort = config.description?.includes(REPLICATE);
    const num_replicas = Math.max(config.num_replicas, this.#settings.replicas ?? (isShort ? CLUSTER_REPLICAS : 1));
    // An update sends the whole configuration, so one that adds nothing could undo what another runner has just added.
    if (num_replicas === config.num_replicas && !(isShort && num_replicas >= CLUSTER_REPLICAS)) return info;
    if (num_replicas > 1 && !info.cluster?.name) {
      // nats-server 2.9 would take the change, and fail to load the stream at its next start.
      this.#report(info, `keep ${num_replicas} replicas of`, new Error("its server is in no cluster"));
      return info;
    }
    const rest = without(config, REPLICATE);
    const description = num_replicas > config.num_replicas ? noting({ description: rest }, SETTLE) : rest;
    const changes = { num_replicas, description };
    return this.#update(config.name, changes).catch((error: Error) => {
      this.#report(info, `keep ${num_replicas} replicas of`, error);
      // The answer waits for an election, so a change that timed out may have been made, and needs its check.
      return error.name === "TimeoutError" ? { ...info, config: { ...config, ...changes } } : info;
    });
  }

  /** Of several runners that make the same change to a stream on a cluster, some may get no answer. */
  async #update(name: string, changes: Partial<StreamConfig>): Promise<StreamInfo> {
    return this.#api.update(name, changes).catch((error: Error) => {
      if (error.name !== "TimeoutError") throw error;
      return this.#api.update(name, changes);
    });
  }

  /** A stream that cannot be changed still works as it is. */
  #adjust(info: StreamInfo, verb: string, change: () => Promise<StreamInfo>): Promise<StreamInfo> {
    return change().catch((cause: unknown) => (this.#report(info, verb, cause), info));
  }

  #report({ config }: StreamInfo, verb: string, cause: unknown): void {
    const text = `Cannot ${verb} the stream ${config.name}: ${messageOf(cause)}`;
    this.#settings.report(new RMIIOFailureError(text, { cause }));
  }
}
