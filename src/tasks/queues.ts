import type { Consumer, ConsumerInfo, JetStreamClient, JetStreamManager } from "@nats-io/jetstream";
import type { NatsConnection, RequestError, Subscription } from "@nats-io/transport-node";
import { guarded, ignore } from "../base/errors.js";
import { after } from "../base/timers.js";
import { parseSite, type Site } from "./environment.js";
import { DAY, type Settings } from "./options.js";
import type { Task } from "./task.js";
import { TICKET_VERSION } from "./tickets.js";
import { TokenPool } from "./tokens.js";

/** Each request's time-out runs from when it is made, so thousands at once would expire behind each other. */
export const REQUESTS_AT_ONCE = 64;

const NANOSECONDS = 1e6;
/** The tickets of one queue that workers may hold together. */
const MAX_RUNNING = 10_000;
/** The broker says at once when nobody listens, so a silence of this length means a worker that is computing. */
const PROBE_TIMEOUT = 250;
// JetStream's error codes.
const STREAM_NOT_FOUND = 10_059;
const CONSUMER_NOT_FOUND = 10_014;

function fail(error: unknown): never {
  throw error;
}

function unless(code: number): (error: unknown) => undefined {
  return (error) => ((error as { code?: unknown }).code === code ? undefined : fail(error));
}

function queueOf(task: Task, site: Site): string {
  return `v${TICKET_VERSION}_${task.id}_${site.id.slice(0, 32)}`;
}

function siteOf(task: Task, { name, config }: ConsumerInfo): Site[] {
  try {
    const site = name.includes(task.id) ? parseSite(config.description!) : undefined;
    return site && name === queueOf(task, site) ? [site] : [];
  } catch {
    return [];
  }
}

/**
 * @internal One JetStream work queue, with a consumer for each task and environment. The consumer's description is
 * the environment, so what is on offer is known even while every worker is too busy to answer.
 */
export class TicketQueues {
  readonly #nats: NatsConnection;
  readonly #manager: JetStreamManager;
  readonly #client: JetStreamClient;
  readonly #settings: Settings;
  readonly #stream: string;
  readonly #prefix: string;
  readonly #requests = new TokenPool(REQUESTS_AT_ONCE);
  /** By queue: when the first of the probes was sent that no worker has answered. */
  readonly #silentSince = new Map<string, number>();

  constructor(nats: NatsConnection, manager: JetStreamManager, settings: Settings) {
    this.#nats = nats;
    this.#manager = manager;
    this.#client = manager.jetstream();
    this.#settings = settings;
    this.#stream = `farcall_tasks_${settings.namespace}`;
    this.#prefix = `farcall.tasks.${settings.namespace}`;
  }

  /** The task's queue for this runner's environment. A stream that exists is left as its operator made it. */
  async open(task: Task): Promise<Consumer> {
    const { streams, consumers } = this.#manager;
    const { site, ackWait } = this.#settings;
    const stream = this.#stream;
    const name = queueOf(task, site);
    if (!(await streams.info(stream).catch(unless(STREAM_NOT_FOUND)))) {
      const subjects = [`${this.#prefix}.tickets.*`];
      await streams.add({ name: stream, subjects, retention: "workqueue", max_age: DAY * NANOSECONDS });
    }
    const ack_wait = Math.round(ackWait * NANOSECONDS);
    const find = (): Promise<ConsumerInfo | undefined> =>
      consumers.info(stream, name).catch(unless(CONSUMER_NOT_FOUND));
    const add = (): Promise<ConsumerInfo> =>
      consumers.add(stream, {
        durable_name: name,
        description: JSON.stringify(site.environment),
        filter_subject: `${this.#prefix}.tickets.${name}`,
        ack_policy: "explicit",
        ack_wait,
        max_ack_pending: MAX_RUNNING,
        inactive_threshold: DAY * NANOSECONDS,
      });
    // Another worker may add it between the two steps.
    let info = (await find()) ?? (await add().catch(async (error: unknown) => (await find()) ?? fail(error)));
    if (info.config.ack_wait !== ack_wait) info = await consumers.update(stream, name, { ack_wait });
    return this.#client.consumers.getConsumerFromInfo(info);
  }

  /** Shows that the queue has a worker, for as long as the subscription lasts. */
  attend(task: Task): Subscription {
    return this.#nats.subscribe(`${this.#prefix}.workers.${queueOf(task, this.#settings.site)}`, {
      callback: (error, message) => {
        if (error) this.#settings.report(error);
        else guarded(() => message.respond(), ignore);
      },
    });
  }

  /** The environments in which a live worker serves the task. */
  async offers(task: Task): Promise<Site[]> {
    const sites: Site[] = [];
    const list = async (): Promise<void> => {
      for await (const info of this.#manager.consumers.list(this.#stream)) sites.push(...siteOf(task, info));
    };
    await list().catch(unless(STREAM_NOT_FOUND));
    const attended = await Promise.all(sites.map((site) => this.#isAttended(queueOf(task, site))));
    return sites.filter((_, index) => attended[index]);
  }

  /** Resolves to the ticket's place in the stream, or to nothing if it was no longer wanted when its turn came. */
  post(task: Task, site: Site, ticket: string, isWanted: () => boolean): Promise<number | undefined> {
    const subject = `${this.#prefix}.tickets.${queueOf(task, site)}`;
    return this.#requests.limit(async () =>
      isWanted() ? (await this.#client.publish(subject, ticket)).seq : undefined,
    );
  }

  async holds(place: number, ticket: string): Promise<boolean> {
    return (await this.#manager.streams.getMessage(this.#stream, { seq: place }))?.string() === ticket;
  }

  /** The broker's pings cannot be left to remove a frozen worker: 2.9 sends none to a client that gets messages. */
  #isAttended(queue: string): Promise<boolean> {
    const { maxSilence } = this.#settings;
    const since = this.#silentSince.get(queue) ?? performance.now();
    this.#silentSince.set(queue, since);
    return new Promise((resolve, reject) => {
      const timer = after(PROBE_TIMEOUT, () => resolve(performance.now() - since < maxSilence));
      const answered = (attended: boolean): void => {
        clearTimeout(timer);
        this.#silentSince.delete(queue);
        resolve(attended);
      };
      // It stays open beyond PROBE_TIMEOUT, because a late answer ends the silence too.
      this.#nats.request(`${this.#prefix}.workers.${queue}`, undefined, { timeout: maxSilence }).then(
        () => answered(true),
        (error: Partial<RequestError>) => {
          if (error.isNoResponders?.()) answered(false);
          else if (error.name !== "TimeoutError") reject(error);
        },
      );
    });
  }
}
