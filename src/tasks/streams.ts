import { setTimeout as sleep } from "node:timers/promises";
import type { JetStreamManager, StreamAPI, StreamConfig, StreamInfo } from "@nats-io/jetstream";
import { RMIIOFailureError, messageOf } from "../base/errors.js";
import { KiB } from "../base/limits.js";
import type { Broker } from "../nats/broker.js";
import { Codes, has, unless } from "./jetstream.js";
import type { Settings } from "./options.js";

/** The fewest that survive the loss of a node. */
const CLUSTER_REPLICAS = 3;
/** The nodes of a cluster that has just started take a moment to learn of each other. */
const PLACEMENT_TRIES = 10;
const PLACEMENT_DELAY = 300;
const SMALLEST_BOUND = 16 * KiB;

// Work that is left on a stream is noted in its description, so that any runner can finish it.
const HALVE = "farcall will halve max_bytes.";
const REPLICATE = "farcall will add replicas.";
const SETTLE = "farcall will check the consumers' replicas.";

/** @internal */
export type Wanted = Partial<StreamConfig> & { name: string };

/** Readies a stream's consumers for the loss of a node, once it has more replicas. False if it was called off. */
type Settle = (replicas: number) => Promise<boolean>;

function isTooLarge(error: unknown): boolean {
  return has(error, Codes.boundTooLarge) || (has(error, Codes.noPeers) && messageOf(error).includes("storage"));
}

function noting(config: Partial<StreamConfig>, note: string): string {
  return `${without(config, note)} ${note}`.trim();
}

function without({ description = "" }: Partial<StreamConfig>, note: string): string {
  return description.replace(note, "").trim();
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
  readonly #broker: Broker;
  readonly #api: StreamAPI;
  readonly #settings: Settings;
  /** By stream. One that failed stays, or each queue would wait for the same absent node in turn. */
  readonly #settling = new Map<string, Promise<StreamInfo>>();

  constructor(broker: Broker, manager: JetStreamManager, settings: Settings) {
    this.#broker = broker;
    this.#api = manager.streams;
    this.#settings = settings;
  }

  /** The stream, made if it is missing. It gets a bound of up to `most` bytes if `bounded`, or if the account insists. */
  async open(wanted: Wanted, most: number, bounded: boolean, settle?: Settle): Promise<StreamInfo> {
    const find = (): Promise<StreamInfo | undefined> => this.#api.info(wanted.name).catch(unless(Codes.noStream));
    const madeMeanwhile = async (error: unknown): Promise<StreamInfo> => {
      if (has(error, Codes.taken)) return this.#api.info(wanted.name);
      const info = has(error, Codes.subjectsTaken) && (await find());
      if (!info) throw error;
      return info;
    };
    const info = (await find()) ?? (await this.#add(wanted, most, bounded).catch(madeMeanwhile));
    const replicated = await this.#replicate(await this.#halve(info), settle !== undefined);
    return settle ? this.#settle(replicated, settle) : replicated;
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
    const messages = (await this.#api.info(name).catch(unless(Codes.noStream)))?.state.messages ?? 0;
    if (messages > 0) await this.#api.purge(name, messages > 1 ? { keep: Math.floor(messages / 2) } : undefined);
    return messages > 0;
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
        else if (replicas !== undefined) throw error;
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

  /** Without the option, the replicas of a stream are its operator's choice, unless it was made while nodes were away. */
  async #replicate(info: StreamInfo, hasConsumers: boolean): Promise<StreamInfo> {
    const { config } = info;
    const isShort = config.description?.includes(REPLICATE);
    const num_replicas = this.#settings.replicas ?? (isShort ? CLUSTER_REPLICAS : config.num_replicas);
    if (num_replicas === config.num_replicas && !isShort) return info;
    const rest = without(config, REPLICATE);
    const description =
      hasConsumers && num_replicas > config.num_replicas ? noting({ description: rest }, SETTLE) : rest;
    return this.#adjust(info, `keep ${num_replicas} replicas of`, () =>
      this.#update(config.name, { num_replicas, description }),
    );
  }

  async #settle(info: StreamInfo, settle: Settle): Promise<StreamInfo> {
    const { name, num_replicas, description } = info.config;
    if (!description?.includes(SETTLE)) return info;
    const finish = async (): Promise<StreamInfo> => {
      if (!(await settle(num_replicas))) return info;
      const { config } = await this.#api.info(name);
      const settled = await this.#update(name, { description: without(config, SETTLE) });
      this.#settling.delete(name);
      return settled;
    };
    const settling = this.#settling.get(name) ?? this.#adjust(info, "confirm the new replicas of", finish);
    this.#settling.set(name, settling);
    return settling;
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
    return change().catch((cause: unknown) => {
      const text = `Cannot ${verb} the stream ${info.config.name}: ${messageOf(cause)}`;
      this.#settings.report(new RMIIOFailureError(text, { cause }));
      return info;
    });
  }
}
