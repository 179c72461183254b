// When a stream gets more replicas, nats-server 2.9 reports the new ones as current before they can take over. If the
// leader dies then, nobody follows it.
import { setTimeout as sleep } from "node:timers/promises";
import type { ConsumerAPI, ConsumerInfo, StreamAPI, StreamInfo } from "@nats-io/jetstream";
import type { NatsConnection } from "@nats-io/transport-node";
import { ignore } from "../base/errors.js";
import { Codes, NANOSECONDS, REQUESTS_AT_ONCE, has, isOutage } from "./jetstream.js";
import { TokenPool } from "./tokens.js";

/** For each step. The slowest is an election, which begins within 9 s. */
const STEP_PATIENCE = 15_000;
const POLL_DELAY = 100;
/** A replica that still waits for its snapshot ignores the first entry. */
const ENTRIES = 2;
/** The 10 s after which a replica asks for a stream's messages again, and some to spare. */
const SECOND_REQUEST = 12_000;
/** How often a consumer may be given a new leader for the sake of a replica that stays behind. */
const ELECTIONS = 3;
/** A replica that is behind asks to catch up every 2 to 3 s. */
const SILENCE = 5000;

/** Whether there is a leader, and all its followers are in step and were heard within that many ms. */
function isInStep({ config, cluster }: StreamInfo | ConsumerInfo, replicas: number, within: number): boolean {
  const followers = (cluster?.replicas ?? []).filter(
    ({ current, lag, active }) => current && !lag && active / NANOSECONDS < within,
  );
  return Boolean(cluster?.leader) && followers.length + 1 >= (config.num_replicas || replicas);
}

/** Whether there is a leader that hears all its followers, in step or not. */
function hearsAll({ cluster }: ConsumerInfo): boolean {
  const followers = cluster?.replicas ?? [];
  return Boolean(cluster?.leader) && followers.every(({ active }) => active > 0 && active / NANOSECONDS < SILENCE);
}

/** @internal Waits until the replicas of a stream that has grown can take over. Any number of runners may together. */
export class NewReplicas {
  readonly #nats: NatsConnection;
  readonly #stream: string;
  readonly #replicas: number;
  readonly #signal: AbortSignal;
  readonly #requests = new TokenPool(REQUESTS_AT_ONCE);

  constructor(nats: NatsConnection, { config }: StreamInfo, signal: AbortSignal) {
    this.#nats = nats;
    this.#stream = config.name;
    this.#replicas = config.num_replicas;
    this.#signal = signal;
  }

  /**
   * A new replica asks the leader for the messages, and stands in no election until it has them. Its request is lost if
   * it comes before the leader listens. No answer of the server shows that, so only time rules it out: a copy that is
   * under way does show, as lag.
   */
  async ofStream(api: StreamAPI): Promise<void> {
    const what = "the stream";
    const info = (): Promise<StreamInfo> => api.info(this.#stream);
    const { state } = await this.#heardSince(-Infinity, what, info);
    if (state.last_seq > 0) await sleep(SECOND_REQUEST, undefined, { signal: this.#signal });
    await this.#heardSince(performance.now(), what, info);
  }

  /**
   * A new replica is filled from a snapshot. Until the leader's next message it stands in no election, and until the
   * next log entry it has the wrong term, and wins none. An update that changes nothing makes the leader write an
   * entry, and disturbs neither tickets nor waiting workers.
   */
  async ofConsumer(api: ConsumerAPI, name: string): Promise<void> {
    const what = `the consumer ${name}`;
    const info = (): Promise<ConsumerInfo> => api.info(this.#stream, name);
    for (let elections = 0; ; elections++) {
      try {
        await this.#heardSince(-Infinity, what, info);
        for (let entry = 0; entry < ENTRIES; entry++) {
          await this.#until(what, () => api.update(this.#stream, name, {}));
          await this.#heardSince(performance.now(), what, info);
        }
        return;
      } catch (error) {
        if (has(error, Codes.noConsumer)) return;
        if (this.#signal.aborted || elections === ELECTIONS || !(await info().then(hearsAll, () => false))) throw error;
      }
      // On a busy server a replica can stay behind for as long as its first leader leads. The next round shows
      // whether this helped, so the answer does not matter.
      await this.#nats.request(`$JS.API.CONSUMER.LEADER.STEPDOWN.${this.#stream}.${name}`).catch(ignore);
    }
  }

  #heardSince<T extends StreamInfo | ConsumerInfo>(time: number, what: string, ask: () => Promise<T>): Promise<T> {
    return this.#until(what, async () => {
      const within = performance.now() - time;
      const info = await ask();
      return isInStep(info, this.#replicas, within) ? info : undefined;
    });
  }

  async #until<T>(what: string, step: () => Promise<T | undefined>): Promise<T> {
    const attempt = (): Promise<T | undefined> =>
      step().catch((error: unknown) => {
        if (!isOutage(error, this.#nats)) throw error;
        return undefined;
      });
    const deadline = performance.now() + STEP_PATIENCE;
    for (;;) {
      const outcome = await this.#requests.limit(async () => (this.#signal.throwIfAborted(), attempt()));
      if (outcome) return outcome;
      if (performance.now() > deadline) throw new Error(`not every replica of ${what} is in step`);
      await sleep(POLL_DELAY);
    }
  }
}
