import { onAbort } from "../base/abort.js";
import { ignore } from "../base/errors.js";
import { FOLLOWED_VALUE, PRESENT_VALUE } from "../base/live-protocol.js";
import {
  RMIResourceUnavailableError,
  RMIValidationError,
  RemoteObject,
  currentCall,
  isRemoteObject,
  onUnreferenced,
  type RMIConnection,
} from "../common.js";
import { fingerprint } from "./fingerprint.js";
import { Follower } from "./follower.js";
import { toSettings, type AnySource, type EventSource, type LiveOptions, type LiveSettings } from "./options.js";
import { type Fingerprint, type Listener, type Subscription } from "./protocol.js";
import { Publisher } from "./publisher.js";
import type { Version } from "./version.js";

/** The method that `revoke` calls on the object that it takes back. */
const ON_REVOKED = Symbol.for("farcall.onRevoked");
/** The seed is hashed once for each object of the value. */
const MAX_SEED_LENGTH = 32;

declare const VALUE: unique symbol;

/** The peer's reference to its follower. When the peer lets go of it, or loses its session, following ends. */
class LiveSubscription extends RemoteObject implements Subscription {
  readonly #follower: Follower;

  constructor(follower: Follower) {
    super();
    this.#follower = follower;
  }

  static followerOf(subscription: unknown): Follower | undefined {
    return subscription instanceof LiveSubscription ? subscription.#follower : undefined;
  }

  close(): void {
    this.#follower.close();
  }

  [onUnreferenced](): void {
    this.close();
  }
}

function isFingerprint(value: unknown): value is Fingerprint {
  return Array.isArray(value) && typeof value[0] === "string" && value[0].length <= MAX_SEED_LENGTH;
}

function misuse(): Error {
  return new RMIValidationError('Use follow() from "farcall/live" to follow a live value');
}

/** A value that peers can follow; see `live`. Return it from a method. */
export class Live<T> extends RemoteObject {
  declare readonly [VALUE]: T;
  /** Reads the value again, if it has followers. Only the owner can call this; a proxy does not have it. */
  readonly refresh: () => void;
  readonly #publisher: Publisher;

  /** @internal */
  constructor(settings: LiveSettings) {
    super();
    this.#publisher = new Publisher(settings);
    this.refresh = this.#publisher.reader.request;
  }

  /** Vue does not wrap an object that has a tag. Its wrapper would not have the private fields. */
  get [Symbol.toStringTag](): string {
    return "Live";
  }

  /** @internal This and the next two methods are those of `Followable`. */
  async follow(listener: Listener, hasValue: boolean): Promise<[Subscription, number]> {
    const isLocal = typeof listener === "function" && FOLLOWED_VALUE in listener;
    const call = isLocal ? undefined : currentCall();
    const isValid = isLocal || (call && typeof listener === "function" && isRemoteObject(listener));
    if (!isValid) throw misuse();
    const follower = new Follower(this.#publisher, listener, call?.connection);
    try {
      await this.#join(follower, hasValue === true, call?.signal);
      const latest = this.#latestFor(follower);
      follower.start(latest, hasValue === true);
      return [new LiveSubscription(follower), latest.number];
    } catch (error) {
      if (follower.isActive) follower.close();
      throw error;
    }
  }

  /** @internal It is synchronous, so that a server counts its hashing and comparing in the caller's time slice. */
  pull(subscription: Subscription, version: number, known?: Fingerprint): unknown {
    if (known !== undefined && !isFingerprint(known)) throw misuse();
    const follower = LiveSubscription.followerOf(subscription);
    const latest = this.#latestFor(follower);
    if (known && fingerprint(latest.value, known[0]) === known[1]) return follower!.pullNothing(latest);
    return follower!.pull(latest, version);
  }

  /** @internal */
  async reread(subscription: Subscription): Promise<number> {
    const follower = LiveSubscription.followerOf(subscription);
    this.#expectFollowing(follower);
    await this.#publisher.reader.read(follower.connection && currentCall()?.signal);
    return this.#publisher.number;
  }

  /** @internal For callers that cannot follow, such as those of plain JSON. */
  async [PRESENT_VALUE](): Promise<unknown> {
    const follower = new Follower(this.#publisher, ignore, undefined);
    try {
      await this.#join(follower, true, currentCall()?.signal);
      return this.#latestFor(follower).value;
    } finally {
      follower.close();
    }
  }

  /** @internal */
  [ON_REVOKED](connection: RMIConnection | undefined): void {
    for (const follower of this.#publisher.followers) {
      if (!connection || follower.connection === connection) follower.revoke();
    }
  }

  /** Adds the follower, and waits for a read if it needs one. */
  async #join(follower: Follower, afresh: boolean, signal: AbortSignal | undefined): Promise<void> {
    const publisher = this.#publisher;
    publisher.add(follower);
    if (publisher.latest && !afresh) return;
    const stopListening = signal && onAbort(signal, () => follower.close());
    await publisher.reader.read(signal).finally(stopListening);
  }

  /** Throws what the last read threw. */
  #latestFor(follower: Follower | undefined): Version {
    this.#expectFollowing(follower);
    return this.#publisher.current();
  }

  #expectFollowing(follower: Follower | undefined): asserts follower {
    if (!this.#publisher.followers.has(follower!)) {
      throw new RMIResourceUnavailableError("the live value is no longer being followed");
    }
  }
}

/**
 * Makes a value that peers can follow. While it has followers, it calls `read` at first and after each event of
 * `options.on`, and sends them only what has changed. `read` and `when` run in the async context of this call.
 */
export function live<T, Source extends AnySource = EventSource<unknown>>(
  read: () => T | PromiseLike<T>,
  options: LiveOptions<NoInfer<T>, Source> = {},
): Live<T> {
  return new Live(toSettings(read, options as LiveOptions));
}
