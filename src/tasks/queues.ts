import type { Consumer, ConsumerInfo, JetStreamClient, JetStreamManager, JsMsg } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/transport-node";
import { messageOf } from "../base/errors.js";
import { MiB } from "../base/limits.js";
import { Broker } from "../nats/broker.js";
import type { Bucket } from "./bucket.js";
import { parseSite, type Site } from "./environment.js";
import { Codes, NANOSECONDS, REQUESTS_AT_ONCE, has, isOutage, isUnheard, unless, type Patience } from "./jetstream.js";
import { DAY, type Settings } from "./options.js";
import type { Presence } from "./presence.js";
import type { Streams } from "./streams.js";
import { Sweeper } from "./sweeper.js";
import type { Task } from "./task.js";
import { TICKET_VERSION } from "./tickets.js";
import { TokenPool } from "./tokens.js";

/** The tickets of one queue that workers may hold together, and the workers that may wait at it. */
const MAX_RUNNING = 10_000;
/** Only where the account insists on a bound. A ticket takes about 250 bytes. */
const MAX_BYTES = 64 * MiB;
/** As for the requests that nats.js makes. */
const REQUEST_TIMEOUT = 5000;

/** @internal The environments in which a task has workers, and those whose workers may be on their way back. */
export interface Offers {
  readonly attended: Site[];
  readonly away: Site[];
}

/** @internal What the queues are built on. */
export interface Footing {
  readonly nats: NatsConnection;
  readonly manager: JetStreamManager;
  readonly patience: Patience;
  readonly presence: Presence;
  readonly streams: Streams;
  readonly bucket: Bucket;
}

interface NamesPage {
  total: number;
  consumers: string[] | null;
  error?: { err_code: number; description: string };
}

function queuesOf(task: Task): string {
  return `v${TICKET_VERSION}_${task.id}_`;
}

function queueOf(task: Task, site: Site): string {
  return queuesOf(task) + site.id.slice(0, 32);
}

function siteOf(task: Task, { name, config }: ConsumerInfo): Site | undefined {
  try {
    const site = parseSite(config.description!);
    return name === queueOf(task, site) ? site : undefined;
  } catch {
    return undefined;
  }
}

/**
 * @internal One JetStream work queue, with a consumer for each task and environment. The consumer's description is
 * the environment, so what is on offer is known even while every worker is too busy to answer.
 */
export class TicketQueues {
  readonly #on: Footing;
  readonly #client: JetStreamClient;
  readonly #settings: Settings;
  readonly #stream: string;
  readonly #prefix: string;
  readonly #sweeper: Sweeper;
  readonly #requests = new TokenPool(REQUESTS_AT_ONCE);
  /** By queue. Its name is a hash of the environment, so that never changes. */
  readonly #sites = new Map<string, Site>();
  /** The failure of the latest post that ran out of patience. */
  #failure: { error: unknown } | undefined;

  constructor(footing: Footing, settings: Settings) {
    this.#on = footing;
    this.#client = footing.manager.jetstream();
    this.#settings = settings;
    this.#stream = `farcall_tasks_${settings.namespace}`;
    this.#prefix = `farcall.tasks.${settings.namespace}.tickets.`;
    this.#sweeper = new Sweeper(footing.manager.streams, this.#stream, settings.ackWait);
  }

  /** The task's queue for this runner's environment, made if it is missing. */
  async open(task: Task, signal: AbortSignal): Promise<Consumer> {
    // What another worker has just made may not be known to every node yet.
    const isRace = (error: unknown): boolean => has(error, Codes.taken, Codes.noStream, Codes.noConsumer);
    const info = await this.#on.patience.with(
      () => this.#open(queueOf(task, this.#settings.site), signal),
      isRace,
      signal,
    );
    return this.#client.consumers.getConsumerFromInfo(info);
  }

  /** Shows that this runner serves the task. Returns the function that ends that. */
  attend(task: Task): () => void {
    return this.#on.presence.attend(queueOf(task, this.#settings.site));
  }

  offers(task: Task): Promise<Offers> {
    return this.#on.patience.with(async () => {
      const offers: Offers = { attended: [], away: [] };
      const look = async (queue: string): Promise<[Site[], Site] | undefined> => {
        const attendance = await this.#on.presence.of(queue);
        if (attendance === "deserted") return undefined;
        const site = this.#sites.get(queue) ?? (await this.#describe(task, queue));
        return site && [offers[attendance], site];
      };
      const queues = (await this.#names().catch(unless(Codes.noStream))) ?? [];
      const found = await Promise.all(queues.filter((queue) => queue.startsWith(queuesOf(task))).map(look));
      for (const entry of found) entry?.[0].push(entry[1]);
      return offers;
    });
  }

  /** Resolves to the ticket's place in the stream, or to nothing if it was no longer wanted or the stream is full. */
  post(task: Task, site: Site, ticket: string, isWanted: () => boolean): Promise<number | undefined> {
    const publish = async (): Promise<number | undefined> => {
      try {
        return isWanted() ? (await this.#client.publish(this.#prefix + queueOf(task, site), ticket)).seq : undefined;
      } catch (error) {
        if (has(error, Codes.notStored) && /maximum (bytes|messages)/.test(messageOf(error))) return undefined;
        if (has(error, Codes.storeFull)) await this.#on.bucket.giveWay();
        throw error;
      }
    };
    // Other nodes learn of freed storage only after a while.
    const passes = (error: unknown): boolean => isUnheard(error) || has(error, Codes.storeFull);
    const earlier = this.#failure;
    return this.#requests.limit(async () => {
      // Otherwise each batch of a long line would spend the whole of its patience in turn.
      if (this.#failure && this.#failure !== earlier) throw this.#failure.error;
      return this.#on.patience.with(publish, passes).catch((error: unknown) => {
        if (passes(error) || isOutage(error, this.#on.nats)) this.#failure = { error };
        throw error;
      });
    });
  }

  /** Takes a ticket off its queue. */
  acknowledge(message: JsMsg): void {
    message.ack();
    if (Broker.shared(this.#on.nats).isClustered) this.#sweeper.acknowledged(message);
  }

  /** Gives a test of whether a ticket is still to be delivered. A stream may hold on to one that is acknowledged. */
  async inspect(task: Task, site: Site): Promise<(place: number, ticket: string) => Promise<boolean>> {
    const { streams, consumers } = this.#on.manager;
    const acknowledged = (await consumers.info(this.#stream, queueOf(task, site))).ack_floor.stream_seq;
    return async (seq, ticket) =>
      seq > acknowledged && (await streams.getMessage(this.#stream, { seq }))?.string() === ticket;
  }

  async #open(name: string, signal: AbortSignal): Promise<ConsumerInfo> {
    const { streams, patience } = this.#on;
    const { consumers } = this.#on.manager;
    const { site, ackWait } = this.#settings;
    const stream = this.#stream;
    const day = DAY * NANOSECONDS;
    const opened = await streams.open(
      { name: stream, subjects: [`${this.#prefix}*`], retention: "workqueue", discard: "new", max_age: day },
      MAX_BYTES,
      false,
    );
    await streams.settle(opened, signal, () => patience.with(() => this.#names(), undefined, signal));
    const ack_wait = Math.round(ackWait * NANOSECONDS);
    const add = (max_ack_pending: number): Promise<ConsumerInfo> =>
      consumers
        .add(stream, {
          durable_name: name,
          description: JSON.stringify(site.environment),
          filter_subject: this.#prefix + name,
          ack_policy: "explicit",
          ack_wait,
          max_ack_pending,
          max_waiting: MAX_RUNNING,
          inactive_threshold: day,
        })
        .catch((error: unknown) => {
          // The server's limit is stated nowhere but in its refusal. With 0 it chooses by itself.
          const limit = Number(/\d+$/.exec(messageOf(error))?.[0] ?? 0);
          if (has(error, Codes.tooManyPending) && limit < max_ack_pending) return add(limit);
          throw error;
        });
    const find = (): Promise<ConsumerInfo | undefined> => consumers.info(stream, name).catch(unless(Codes.noConsumer));
    // Another worker may add it between the two steps.
    const recheck = async (error: unknown): Promise<ConsumerInfo> => {
      const added = await find();
      if (!added) throw error;
      return added;
    };
    const info = (await find()) ?? (await add(MAX_RUNNING).catch(recheck));
    return info.config.ack_wait === ack_wait ? info : consumers.update(stream, name, { ack_wait });
  }

  /** nats.js can only list consumers, which leaves out, without a word, those whose leader does not answer. */
  async #names(): Promise<string[]> {
    const { nats } = this.#on;
    const subject = `$JS.API.CONSUMER.NAMES.${this.#stream}`;
    for (const names: string[] = []; ;) {
      const answer = await nats.request(subject, JSON.stringify({ offset: names.length }), {
        timeout: REQUEST_TIMEOUT,
      });
      const { total, consumers, error } = answer.json<NamesPage>();
      if (error) throw Object.assign(new Error(error.description), { code: error.err_code });
      names.push(...(consumers ?? []));
      if (!consumers?.length || names.length >= total) return names;
    }
  }

  async #describe(task: Task, queue: string): Promise<Site | undefined> {
    const info = await this.#on.manager.consumers
      .info(this.#stream, queue)
      .catch(unless([...Codes.noConsumer, ...Codes.noStream]));
    const site = info && siteOf(task, info);
    if (site) this.#sites.set(queue, site);
    return site;
  }
}
