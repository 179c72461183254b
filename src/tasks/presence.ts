import type { NatsConnection } from "@nats-io/transport-node";
import { RMIConfigurationError, guarded, ignore } from "../base/errors.js";
import { after } from "../base/timers.js";
import type { Broker } from "../nats/broker.js";
import { isUnheard, type Patience } from "./jetstream.js";
import type { Settings } from "./options.js";

/** The broker says at once when nobody listens, so a silence of this length means a worker that is computing. */
const PROBE_TIMEOUT = 250;
/** A NATS client whose node has died is on another within its `reconnectTimeWait`, 2 s by default. */
const MOVING_TIME = 3000;

/** `"away"`: nobody listens, but its workers may only be reconnecting. */
export type Attendance = "attended" | "away" | "deserted";

interface Watch {
  /** When the first of the probes was sent that no worker has answered. */
  silentSince?: number;
  /** When its workers count as gone, if none is heard of before. */
  desertedAt?: number;
  wasAttended?: boolean;
}

/** @internal Which queues have workers. Each worker listens on its queue's subject, over core NATS. */
export class Presence {
  readonly #nats: NatsConnection;
  readonly #broker: Broker;
  readonly #patience: Patience;
  readonly #settings: Settings;
  readonly #prefix: string;
  readonly #watches = new Map<string, Watch>();
  /** The queues that this runner attends, until it has been told that it cannot hear itself. */
  readonly #own = new Set<string>();

  constructor(nats: NatsConnection, broker: Broker, patience: Patience, settings: Settings) {
    this.#nats = nats;
    this.#broker = broker;
    this.#patience = patience;
    this.#settings = settings;
    this.#prefix = `farcall.tasks.${settings.namespace}.workers.`;
  }

  /** Shows that the queue has a worker. Returns the function that ends that. */
  attend(queue: string): () => void {
    const { report } = this.#settings;
    const subscription = this.#broker.subscribe(
      this.#prefix + queue,
      (message) => guarded(() => message.respond(), ignore),
      report,
    );
    this.#own.add(queue);
    return () => subscription.unsubscribe();
  }

  async of(queue: string): Promise<Attendance> {
    const { ackWait, report } = this.#settings;
    if (this.#broker.noEcho && this.#own.delete(queue)) {
      report(
        new RMIConfigurationError("This runner cannot serve its own runs, because its NATS connection has noEcho"),
      );
    }
    const watch = this.#watches.get(queue) ?? {};
    this.#watches.set(queue, watch);
    if (await this.#probe(queue, watch)) {
      watch.wasAttended = true;
      watch.desertedAt = undefined;
      return "attended";
    }
    // On a cluster, workers can lose their node without this runner noticing a thing.
    const unnoticed = this.#broker.isClustered ? Math.min(ackWait, watch.wasAttended ? Infinity : MOVING_TIME) : 0;
    const now = performance.now();
    watch.desertedAt ??= now + unnoticed;
    const troubledAt = Math.max(this.#broker.backAt, this.#patience.troubledAt);
    return now < Math.max(watch.desertedAt, troubledAt + ackWait) ? "away" : "deserted";
  }

  /** The broker's pings cannot be left to remove a frozen worker: 2.9 sends none to a client that gets messages. */
  #probe(queue: string, watch: Watch): Promise<boolean> {
    const { maxSilence } = this.#settings;
    const since = (watch.silentSince ??= performance.now());
    return new Promise((resolve, reject) => {
      const timer = after(PROBE_TIMEOUT, () => resolve(performance.now() - since < maxSilence));
      const answered = (attended: boolean): void => {
        clearTimeout(timer);
        watch.silentSince = undefined;
        resolve(attended);
      };
      // It stays open beyond PROBE_TIMEOUT, because a late answer ends the silence too.
      this.#nats.request(this.#prefix + queue, undefined, { timeout: maxSilence }).then(
        () => answered(true),
        (error: Error) => {
          if (isUnheard(error)) answered(false);
          else if (error.name !== "TimeoutError") reject(error);
        },
      );
    });
  }
}
