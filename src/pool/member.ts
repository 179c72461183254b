// One address of a pool: its connection, and whether it may be given calls.
import { bytesReceived, ping, reconnectNow } from "../addons.js";
import { RMIIOFailureError } from "../base/errors.js";
import { after, every, type Timer } from "../base/timers.js";
import { connect, type ConnectOptions, type RMIConnection } from "../index.js";

/** Milliseconds between two looks at a member. Looks are counted, so that a pause of this process accuses nobody. */
const LOOK_INTERVAL = 250;
/** A member is pinged after this many looks at which nothing had arrived, and is unhealthy after this many. */
const LOOKS_BEFORE_PING = 1;
const LOOKS_BEFORE_UNHEALTHY = 5;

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
  /** It has become healthy, or unhealthy. */
  changed(member: Member): void;
  failed(error: unknown, member: Member): void;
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
  /** Gives up the idempotent calls that are in flight. */
  #attempts = new AbortController();
  #failures = 0;
  /** The delay before the next attempt to connect, or the looks at the connection. */
  #timer: Timer | undefined;
  #isWaiting = false;
  #silentLooks = 0;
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

  get signal(): AbortSignal {
    return this.#attempts.signal;
  }

  /** Whether the replies to its calls in flight may be long in coming. A member that drains still sends them. */
  get isStuck(): boolean {
    return !this.healthy && this.#silentLooks >= LOOKS_BEFORE_UNHEALTHY;
  }

  giveUpAttempts(): void {
    this.#attempts.abort(new RMIIOFailureError(`${this.address} has stopped answering`, { outcome: "unknown" }));
    this.#attempts = new AbortController();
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
    this.#failures = this.#silentLooks = 0;
    this.#timer = every(LOOK_INTERVAL, () => this.#look(connection));
    connection.on("error", (error) => this.#events.failed(error, this));
    connection.on("state", (state) => {
      if (state === "open") this.#silentLooks = 0;
      this.#review();
    });
    // A connection that has closed for good is replaced, since the replica at that address may be too.
    connection.on("close", () => signal.aborted || this.#connectLater());
    this.#review();
  }

  #connectLater(): void {
    const { minDelay = 100, maxDelay = Infinity } = this.#options.reconnect || { maxDelay: 1000 };
    const delay = Math.min(maxDelay, minDelay * 2 ** this.#failures++) * (0.5 + Math.random() / 2);
    clearTimeout(this.#timer);
    this.#isWaiting = true;
    this.#timer = after(delay, () => void this.#connect());
  }

  #look(connection: RMIConnection): void {
    const bytes = bytesReceived(connection);
    this.#silentLooks = bytes === this.#bytesSeen ? this.#silentLooks + 1 : 0;
    this.#bytesSeen = bytes;
    // One ping is enough, because it is answered whenever the member is well again.
    if (this.#silentLooks === LOOKS_BEFORE_PING) ping(connection);
    this.#review(this.#silentLooks === LOOKS_BEFORE_UNHEALTHY);
  }

  #review(isNews = false): void {
    if (this.#stopped.signal.aborted) return;
    const healthy = this.connection!.state === "open" && this.#silentLooks < LOOKS_BEFORE_UNHEALTHY;
    if (healthy === this.healthy && !isNews) return;
    this.healthy = healthy;
    this.#events.changed(this);
  }
}
