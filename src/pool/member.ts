// One address of a pool: its connection, and whether it may be given calls.
import { bytesReceived, observeConnection, ping, reconnectNow } from "../addons.js";
import { RMIIOFailureError } from "../base/errors.js";
import { after, every, type Timer } from "../base/timers.js";
import { connect, type ConnectOptions, type RMIConnection } from "../index.js";

/** Milliseconds between two health checks. They are counted and not timed, so a pause of this process fails none. */
const CHECK_INTERVAL = 250;
/** A member is pinged after this many checks at which nothing had arrived, and is unhealthy after this many. */
const CHECKS_BEFORE_PING = 1;
const CHECKS_BEFORE_UNHEALTHY = 5;

export interface PoolMember<Root = unknown> {
  readonly address: string;
  /** Whether it gets new calls: it is connected, is not closing, and answers. */
  readonly healthy: boolean;
  /** The calls on the pool's root that are waiting for its reply. */
  readonly callsInFlight: number;
  /** Absent until it has connected. */
  readonly connection: RMIConnection<Root> | undefined;
}

export interface MemberEvents {
  /** It has become healthy or unhealthy, or has stopped answering. */
  changed(member: Member): void;
  failed(error: unknown, member: Member): void;
  /** It is leaving, and nothing uses its connection any more. */
  unused(member: Member): void;
}

export class Member implements PoolMember {
  healthy = false;
  callsInFlight = 0;
  connection: RMIConnection | undefined;
  /** Whether its first attempt to connect has failed. */
  hasFailed = false;
  readonly #options: ConnectOptions;
  readonly #events: MemberEvents;
  readonly #stopped = new AbortController();
  #isLeaving = false;
  #failures = 0;
  /** The delay before the next attempt to connect, or the health checks. */
  #timer: Timer | undefined;
  #isWaiting = false;
  #silentChecks = 0;
  #bytesSeen = 0;

  constructor(
    readonly address: string,
    options: ConnectOptions,
    events: MemberEvents,
  ) {
    this.#options = options;
    this.#events = events;
    void this.#connect();
  }

  /** Whether it has stopped answering. A member that drains still answers. */
  get isSilent(): boolean {
    return this.#silentChecks >= CHECKS_BEFORE_UNHEALTHY;
  }

  get isLeaving(): boolean {
    return this.#isLeaving;
  }

  /** It gets no new calls. Closing it now would end its long calls, its streams and the objects that it has returned. */
  leave(): void {
    this.#isLeaving = true;
    this.healthy = false;
    this.#reportIfUnused();
  }

  stay(): void {
    if (!this.#isLeaving) return;
    this.#isLeaving = false;
    this.#review();
  }

  /** Cuts short any delay before its next attempt to connect. */
  hurry(): void {
    if (this.#isWaiting) void this.#connect();
    else if (this.connection) reconnectNow(this.connection);
  }

  /** Lets its calls finish, and resolves when it has closed. */
  async close(): Promise<void> {
    this.#stopped.abort();
    this.healthy = this.#isWaiting = false;
    clearTimeout(this.#timer);
    await this.connection?.closeWait();
  }

  async #connect(): Promise<void> {
    const { signal } = this.#stopped;
    clearTimeout(this.#timer);
    this.#isWaiting = false;
    let connection: RMIConnection;
    try {
      connection = await connect(this.address, { ...this.#options, signal, waitForServer: false });
    } catch (error) {
      if (signal.aborted) return;
      this.hasFailed = true;
      this.#connectLater();
      return this.#events.failed(error, this);
    }
    if (signal.aborted) return connection.close();
    this.connection = connection;
    this.#failures = this.#silentChecks = 0;
    this.#timer = every(CHECK_INTERVAL, () => this.#check(connection));
    connection.on("error", (error) => this.#events.failed(error, this));
    let stopObserving: (() => void) | undefined;
    connection.on("state", (state) => {
      if (state === "open") this.#silentChecks = 0;
      stopObserving?.();
      stopObserving = state === "reconnecting" ? this.#reportAttempts(connection) : undefined;
      this.#review();
    });
    // A connection that has closed for good is replaced, since the replica at that address may be too.
    connection.on("close", () => {
      this.#reportIfUnused();
      if (!signal.aborted) this.#connectLater();
    });
    this.#review();
  }

  /** A connection does not report that the network has failed an attempt. The cause may be an expired certificate. */
  #reportAttempts(connection: RMIConnection): () => void {
    return observeConnection(connection, {
      event: (name, error) => {
        if (name === "connect failed" && error instanceof RMIIOFailureError) this.#events.failed(error, this);
      },
    });
  }

  #reportIfUnused(): void {
    if (!this.#isLeaving || this.#stopped.signal.aborted) return;
    if (!this.connection || this.connection.state === "closed") return this.#events.unused(this);
    const { pendingCalls, liveValues, imports, exports } = this.connection.statistics;
    if (this.callsInFlight + pendingCalls + liveValues + imports + exports === 0) this.#events.unused(this);
  }

  #connectLater(): void {
    const { minDelay = 100, maxDelay = Infinity } = this.#options.reconnect || { maxDelay: 1000 };
    const delay = Math.min(maxDelay, minDelay * 2 ** this.#failures++) * (0.5 + Math.random() / 2);
    clearTimeout(this.#timer);
    this.#isWaiting = true;
    this.#timer = after(delay, () => void this.#connect());
  }

  #check(connection: RMIConnection): void {
    const bytes = bytesReceived(connection);
    this.#silentChecks = bytes === this.#bytesSeen ? this.#silentChecks + 1 : 0;
    this.#bytesSeen = bytes;
    // One ping is enough, because it is answered whenever the member is well again.
    if (this.#silentChecks === CHECKS_BEFORE_PING) ping(connection);
    this.#review(this.#silentChecks === CHECKS_BEFORE_UNHEALTHY);
    this.#reportIfUnused();
  }

  #review(isNews = false): void {
    if (this.#stopped.signal.aborted) return;
    const healthy = this.connection!.state === "open" && !this.isSilent && !this.#isLeaving;
    if (healthy === this.healthy && !isNews) return;
    this.healthy = healthy;
    this.#events.changed(this);
  }
}
