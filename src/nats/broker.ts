import type { Msg, NatsConnection, Status, Subscription } from "@nats-io/transport-node";
import { RMIConfigurationError, RMIResourceUnavailableError, ignore } from "../base/errors.js";
import { MiB } from "../base/limits.js";

export interface BrokerWatcher {
  /** The connection to the broker broke. What was on its way, in either direction, is lost. */
  lost?(): void;
  /** It is back, with its subscriptions. */
  back?(): void;
  /** It has closed for good. */
  closed?(): void;
  /** The broker's permissions forbade publishing to the subject. */
  denied?(subject: string, error: Error): void;
  /** The name of the service of which it is an instance. */
  readonly service?: string;
}

const brokers = new WeakMap<NatsConnection, Broker>();

export function closedError(): RMIResourceUnavailableError {
  return new RMIResourceUnavailableError("The NATS connection is closed");
}

/** All that farcall uses of a NATS connection. The connection stays the program's to close. */
export class Broker {
  /** Taken as true until the client says otherwise: it cannot be asked. */
  connected = true;
  /** When it last came back, by `performance.now()`. Other clients may take longer. */
  backAt = -Infinity;
  readonly #nats: NatsConnection;
  readonly #watchers = new Set<BrokerWatcher>();
  #closed = false;
  #clustered: boolean;

  /** Throws unless the connection is open. */
  static of(nats: NatsConnection): Broker {
    if (typeof nats?.status !== "function") {
      throw new RMIConfigurationError("The first argument must be a connection from @nats-io/transport-node");
    }
    const broker = Broker.shared(nats);
    broker.checkOpen();
    return broker;
  }

  /** One for each connection, since the client's status iterator lasts as long as that does. */
  static shared(nats: NatsConnection): Broker {
    const broker = brokers.get(nats) ?? new Broker(nats);
    brokers.set(nats, broker);
    return broker;
  }

  private constructor(nats: NatsConnection) {
    this.#nats = nats;
    this.#clustered = Boolean(nats.info?.cluster);
    if (!nats.isClosed()) void this.#follow();
  }

  /** The client forgets it while it reconnects; NATS's default stands in. */
  get maxPayload(): number {
    return this.#nats.info?.max_payload ?? MiB;
  }

  /** Whether there may be other nodes, which learn of a subscription only after this one has confirmed it. */
  get isClustered(): boolean {
    const { info } = this.#nats;
    return (this.#clustered = info ? Boolean(info.cluster) : this.#clustered);
  }

  /** Whether the connection is deaf to its own messages. The client's types do not show its options. */
  get noEcho(): boolean {
    return (this.#nats as { options?: { noEcho?: boolean } }).options?.noEcho === true;
  }

  /** Whether the service has an instance on this very connection, which `noEcho` puts out of its reach. */
  isDeafTo(service: string): boolean {
    return this.noEcho && Array.from(this.#watchers).some((watcher) => watcher.service === service);
  }

  checkOpen(): void {
    if (this.#closed || this.#nats.isClosed() || this.#nats.isDraining()) throw closedError();
  }

  /** Returns the function that stops watching. */
  watch(watcher: BrokerWatcher): () => void {
    this.#watchers.add(watcher);
    return () => void this.#watchers.delete(watcher);
  }

  /** Never throws: NATS may lose any message, so one that cannot be sent is only another of those. */
  publish(subject: string, payload: Uint8Array, reply?: string): void {
    // The client would gather these in memory, only to discard them when it dials.
    if (!this.connected) return;
    try {
      this.#nats.publish(subject, payload, { reply });
    } catch {
      // It is closing, and the watchers are about to hear of that.
    }
  }

  /** `receive` must not throw, or the client stops reading its socket. `denied` gets a refusal of the subscription. */
  subscribe(
    subject: string,
    receive: (message: Msg) => void,
    denied: (error: Error) => void,
    queue?: string,
  ): Subscription {
    return this.#nats.subscribe(subject, {
      queue,
      callback: (error, message) => (error ? denied(error) : receive(message)),
    });
  }

  /** Resolves when the broker has handled all that was sent before. */
  flush(): Promise<void> {
    return this.#nats.flush();
  }

  async #follow(): Promise<void> {
    const tell = async (): Promise<void> => {
      for await (const status of this.#nats.status()) this.#changed(status);
    };
    await tell().catch(ignore);
    this.#closed = true;
    this.connected = false;
    for (const watcher of Array.from(this.#watchers)) watcher.closed?.();
  }

  #changed(status: Status): void {
    if (status.type === "reconnect") {
      this.connected = true;
      this.backAt = performance.now();
      for (const watcher of Array.from(this.#watchers)) watcher.back?.();
    } else if (status.type === "disconnect" || (status.type === "reconnecting" && this.connected)) {
      this.connected = false;
      for (const watcher of Array.from(this.#watchers)) watcher.lost?.();
    } else if (status.type === "error") {
      const { operation, subject } = status.error as { operation?: string; subject?: string };
      if (operation !== "publish" || subject === undefined) return;
      for (const watcher of Array.from(this.#watchers)) watcher.denied?.(subject, status.error);
    }
  }
}
