import type { KV, Kvm } from "@nats-io/kv";
import { unlessAborted } from "../base/abort.js";
import { RMIIOFailureError, ignore } from "../base/errors.js";
import { KiB, MiB } from "../base/limits.js";
import { after } from "../base/timers.js";
import type { Broker } from "../nats/broker.js";
import type { SharedStore } from "./cache.js";
import { Codes, NANOSECONDS, REQUESTS_AT_ONCE, has, reasonOf } from "./jetstream.js";
import { DAY, type Settings } from "./options.js";
import { isDescribed, type Streams, type Wanted } from "./streams.js";
import { TokenPool } from "./tokens.js";

/** What has got no answer is left alone for this long, or each task would wait for a time-out of its own. */
const REST = 5000;
/** The nodes of a cluster learn of freed storage only after a while, and their refusals must not empty the bucket. */
const CLEARING_PAUSE = 3000;
const MAX_BYTES = 1024 * MiB;
/** Answers pile up at the broker while a task computes, and it cuts off a client that falls `max_pending` behind. */
const BYTES_AT_ONCE = 16 * MiB;

interface Opened {
  readonly entries: KV;
  /** A larger entry would push most of the others out. */
  readonly largest: number;
}

/** Reads and writes fail apart: a bucket that is full, or has no leader, can still be read. */
interface Health {
  restsUntil: number;
  answeredAt: number;
}

/** @internal The shared cache, in NATS's key-value store. */
export class Bucket implements SharedStore {
  readonly #broker: Broker;
  readonly #manager: Kvm;
  readonly #streams: Streams;
  readonly #settings: Settings;
  readonly #name: string;
  readonly #requests: TokenPool;
  readonly #reads: Health = { restsUntil: 0, answeredAt: 0 };
  readonly #writes: Health = { restsUntil: 0, answeredAt: 0 };
  #opened: Promise<Opened | undefined> | undefined;
  #clearing: Promise<boolean> | undefined;
  #quietUntil = 0;

  constructor(broker: Broker, manager: Kvm, streams: Streams, settings: Settings) {
    this.#broker = broker;
    this.#manager = manager;
    this.#streams = streams;
    this.#settings = settings;
    this.#requests = new TokenPool(Math.min(Math.ceil(BYTES_AT_ONCE / broker.maxPayload), REQUESTS_AT_ONCE));
    this.#name = `farcall_results_${settings.namespace}`;
  }

  async get(key: string): Promise<Uint8Array | undefined> {
    const entry = await this.#use(this.#reads, ({ entries }) =>
      entries.get(key).catch((error: Error) => {
        // The time may have run out while a task blocked this process, or the request have gone to a dying node.
        if (error.name !== "TimeoutError" || !this.#broker.connected) throw error;
        return entries.get(key);
      }),
    );
    return entry?.value;
  }

  async put(key: string, entry: Uint8Array): Promise<void> {
    // An entry comes back with headers, which must fit too.
    if (entry.length + KiB > this.#broker.maxPayload) return;
    await this.#use(this.#writes, async ({ entries, largest }) => {
      if (entry.length > largest) return;
      await entries.put(key, entry).catch(async (error: unknown) => {
        if (!has(error, Codes.storeFull) || !(await this.giveWay())) throw error;
        await entries.put(key, entry);
      });
    });
  }

  /**
   * Gives a bucket that exists its replicas, and waits until they can take over, which no run should wait for. If
   * JetStream does not answer, it tries once more after `answering`, which shows that JetStream is up.
   */
  async replicate(signal: AbortSignal, answering: Promise<unknown>): Promise<void> {
    const attempt = async (): Promise<void> => {
      const growing = this.#streams.grow(`KV_${this.#name}`);
      const info = await unlessAborted(growing, signal).then(() => growing);
      if (info) await this.#streams.settle(info, signal);
    };
    const again = async (): Promise<void> => {
      if (!signal.aborted) await attempt().catch((error: unknown) => signal.aborted || this.#report(error));
    };
    await attempt().catch(() => answering.then(again, ignore));
  }

  /** Frees storage, which a bound alone cannot promise: other streams use it too. False if there was none to free. */
  giveWay(): Promise<boolean> {
    return (this.#clearing ??= this.#streams
      .dropOlderHalf(`KV_${this.#name}`)
      .catch((error: unknown) => (this.#report(error), false))
      .finally(() => after(CLEARING_PAUSE, () => (this.#clearing = undefined)).unref()));
  }

  #use<T>(health: Health, request: (opened: Opened) => Promise<T>): Promise<T | undefined> {
    return this.#requests.limit(async () => {
      if (performance.now() < health.restsUntil) return undefined;
      const opened = await (this.#opened ??= this.#open().catch((error: unknown) => this.#unopened(error)));
      if (!opened) return undefined;
      const start = performance.now();
      try {
        const answer = await request(opened);
        health.answeredAt = performance.now();
        return answer;
      } catch (error) {
        this.#report(error);
        // A refusal costs no time, and a request that was lost among answered ones says nothing of the next.
        const isRefusal = (error as Error).name === "JetStreamApiError" && !has(error, Codes.noLeader);
        if (isRefusal || health.answeredAt > start) return undefined;
        health.restsUntil = performance.now() + REST;
        // It may have been deleted, which reads would show too.
        if (health === this.#reads) this.#opened = undefined;
        return undefined;
      }
    });
  }

  /** It is made as a stream, because the buckets of `Kvm.create` refuse new values when they are full. */
  async #open(): Promise<Opened> {
    const max_age = DAY * NANOSECONDS;
    const wanted: Wanted = {
      name: `KV_${this.#name}`,
      subjects: [`$KV.${this.#name}.>`],
      max_msgs_per_subject: 1,
      max_age,
      discard: "old",
      allow_direct: true,
      allow_rollup_hdrs: true,
    };
    let info = await this.#streams.open(wanted, MAX_BYTES, true);
    // This is how 0.1.0 made it. Any other bucket has its operator's settings.
    if (info.config.max_bytes < 0 && info.config.max_age === max_age && !isDescribed(info.config)) {
      info = await this.#streams.bound(info, Math.max(MAX_BYTES, info.state.bytes));
    }
    const { allow_direct, max_bytes } = info.config;
    const entries = await this.#manager.open(this.#name, { allow_direct });
    return { entries, largest: max_bytes > 0 ? max_bytes / 2 : Infinity };
  }

  #unopened(error: unknown): undefined {
    this.#opened = undefined;
    this.#reads.restsUntil = this.#writes.restsUntil = performance.now() + REST;
    this.#report(error);
  }

  #report(cause: unknown): void {
    if (performance.now() < this.#quietUntil) return;
    this.#quietUntil = performance.now() + REST;
    this.#settings.report(new RMIIOFailureError(`Cannot use the bucket ${this.#name}: ${reasonOf(cause)}`, { cause }));
  }
}
