import type { KV, Kvm } from "@nats-io/kv";
import type { NatsConnection } from "@nats-io/transport-node";
import { RMIIOFailureError, messageOf } from "../base/errors.js";
import { MiB } from "../base/limits.js";
import type { SharedStore } from "./cache.js";
import { DAY, type Settings } from "./options.js";
import { REQUESTS_AT_ONCE } from "./queues.js";
import { TokenPool } from "./tokens.js";

/** After a failure the bucket is left alone for this long, or each task would wait for a time-out of its own. */
const REST = 5000;

/** @internal The shared cache, in NATS's key-value store. */
export class Bucket implements SharedStore {
  readonly #nats: NatsConnection;
  readonly #manager: Kvm;
  readonly #settings: Settings;
  readonly #requests = new TokenPool(REQUESTS_AT_ONCE);
  #bucket: Promise<KV> | undefined;
  #restsUntil = 0;

  constructor(nats: NatsConnection, manager: Kvm, settings: Settings) {
    this.#nats = nats;
    this.#manager = manager;
    this.#settings = settings;
  }

  async get(key: string): Promise<Uint8Array | undefined> {
    return (await this.#use((bucket) => bucket.get(key)))?.value;
  }

  async put(key: string, entry: Uint8Array): Promise<void> {
    // An entry comes back with headers, which must fit too.
    if (entry.length + 1024 > (this.#nats.info?.max_payload ?? MiB)) return;
    await this.#use((bucket) => bucket.put(key, entry));
  }

  #use<T>(request: (bucket: KV) => Promise<T>): Promise<T | undefined> {
    const name = `farcall_results_${this.#settings.namespace}`;
    return this.#requests.limit(async () => {
      if (performance.now() < this.#restsUntil) return undefined;
      try {
        return await request(await (this.#bucket ??= this.#manager.create(name, { history: 1, ttl: DAY })));
      } catch (cause) {
        if (!this.#bucket) return undefined;
        this.#bucket = undefined;
        this.#restsUntil = performance.now() + REST;
        this.#settings.report(new RMIIOFailureError(`Cannot use the bucket ${name}: ${messageOf(cause)}`, { cause }));
        return undefined;
      }
    });
  }
}
