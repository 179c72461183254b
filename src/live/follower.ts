// The owner's record of one follower: which version it has, and whether the next change is pushed or announced.
import { accountOf, callWithOptions, canSendNow, decode, detachFromCall, type MemoryAccount } from "../addons.js";
import { currentContext, inContext } from "../base/async-context.js";
import { ignore } from "../base/errors.js";
import { KiB } from "../base/limits.js";
import { after, type Timer } from "../base/timers.js";
import { RMIResourceUnavailableError, release, type RMIConnection } from "../common.js";
import { REVOKED, WINDOW, type Change, type Listener } from "./protocol.js";
import type { EncodedChange, Version } from "./version.js";

/** The most bytes of pushes that a follower may have yet to confirm. A larger change is always pulled. */
const WINDOW_BYTES = 16 * KiB;
/** The memory of a follower, without the value. */
const FOLLOWER_BYTES = 1500;
/** The first and the longest delay, in milliseconds, before an announcement that failed is made again. */
const FIRST_DELAY = 50;
const LONGEST_DELAY = 5000;

const ONE_WAY = { oneWay: true };
/** A slow follower is no fault, and the heartbeat finds a dead one. */
const NO_TIMEOUT = { timeout: Infinity };

export interface Followed {
  /** Absent before the first read, and after one that failed. */
  readonly latest: Version | undefined;
  /** That of `latest`. A failed read takes a number too, so that followers pull and get its error. */
  readonly number: number;
  remove(follower: Follower): void;
}

export class Follower {
  readonly #followed: Followed;
  readonly #listener: Listener;
  readonly #account: MemoryAccount;
  #state: "joining" | "current" | "behind" | "revoked" | "closed" = "joining";
  /** The last that it was sent. */
  #version: Version | undefined;
  /** A later one that it has yet to pull. That is in memory for its sake too. */
  #awaited: Version | undefined;
  /** That of its own call. A shared value is read in the context of the user who made it. */
  readonly #context = detachFromCall(currentContext);
  /** What it has yet to confirm. */
  #pushes = 0;
  #pushedBytes = 0;
  #announcing = false;
  #retry: Timer | undefined;

  /** A follower in this process has no connection. */
  constructor(
    followed: Followed,
    listener: Listener,
    readonly connection: RMIConnection | undefined,
  ) {
    this.#followed = followed;
    this.#listener = listener;
    this.#account = connection ? accountOf(connection) : { charge: ignore, refusal: () => undefined };
    this.#account.charge(FOLLOWER_BYTES);
  }

  get isActive(): boolean {
    return this.#state !== "revoked" && this.#state !== "closed";
  }

  /** Starts sending changes. Throws if the connection may not be charged for the value. */
  start(latest: Version, hasValue: boolean): void {
    const refusal = this.#account.refusal(latest.nextShare);
    if (refusal) throw refusal;
    this.#state = "current";
    if (!hasValue && this.#push(latest)) return;
    // The reply to `follow` makes it pull. It pays for the value even if it never does.
    this.#state = "behind";
    this.#setVersion(latest);
  }

  /** There is a new version, or a read has failed. */
  update(): void {
    const { latest } = this.#followed;
    if (this.#state === "behind") this.#setAwaited(latest);
    if (this.#state !== "current") return;
    if (latest && this.#push(latest)) {
      if (this.#pushes >= WINDOW / 2 || this.#pushedBytes >= WINDOW_BYTES / 2) this.#announce();
    } else {
      this.#state = "behind";
      this.#setAwaited(latest);
      this.#announce();
    }
  }

  /** A gateway whose buffer is full drops one-way calls. An announcement lets the follower notice that. */
  confirmPushes(): void {
    if (this.#pushes > 0) this.#announce();
  }

  /** If the follower has another version than it was sent, it has missed a push, and gets the whole value. */
  pull(latest: Version, version: unknown): unknown {
    const change = latest.changeFrom(this.#version?.number === version ? this.#version : undefined);
    this.#caughtUp(latest);
    return this.#toMessage(change);
  }

  /** For a follower that has that value already, from another server or session. */
  pullNothing(latest: Version): Change {
    this.#caughtUp(latest);
    return [0, latest.number];
  }

  revoke(): void {
    this.#leave("revoked");
    this.#announce();
  }

  close(): void {
    if (this.#state === "closed") return;
    this.#leave("closed");
    clearTimeout(this.#retry);
    this.#account.charge(-FOLLOWER_BYTES);
    release(this.#listener);
  }

  #caughtUp(latest: Version): void {
    this.#setVersion(latest);
    this.#state = "current";
  }

  #leave(state: "revoked" | "closed"): void {
    this.#state = state;
    this.#setVersion(undefined);
    this.#followed.remove(this);
  }

  #setAwaited(version: Version | undefined): void {
    this.#awaited?.removePayer(this.#account);
    this.#awaited = version;
    version?.addPayer(this.#account);
  }

  #send(message: unknown, options: typeof ONE_WAY | typeof NO_TIMEOUT): unknown {
    return inContext(this.#context, () => callWithOptions(this.#listener, null, [message], options));
  }

  #setVersion(version: Version | undefined): void {
    this.#setAwaited(undefined);
    this.#version?.removePayer(this.#account);
    this.#version = version;
    version?.addPayer(this.#account);
  }

  #toMessage({ encoded, message }: EncodedChange): Change {
    return (this.connection ? message : decode(encoded)) as Change;
  }

  /** Returns whether the change could be pushed. */
  #push(latest: Version): boolean {
    if (this.#pushes >= WINDOW) return false;
    let message: Change;
    try {
      const change = latest.changeFrom(this.#version);
      if (this.connection) {
        const pushedBytes = this.#pushedBytes + change.encoded.bytes.length;
        if (pushedBytes > WINDOW_BYTES || !canSendNow(this.#listener, change.encoded)) return false;
        this.#pushedBytes = pushedBytes;
        this.#pushes++;
      }
      message = this.#toMessage(change);
    } catch {
      // The change cannot be encoded. `pull` throws the same error, to the follower.
      return false;
    }
    this.#setVersion(latest);
    this.#send(message, ONE_WAY);
    return true;
  }

  /** One announcement is under way at a time. Its answer confirms the pushes before it. */
  #announce(delay = FIRST_DELAY): void {
    if (this.#announcing || this.#state === "closed") return;
    this.#announcing = true;
    const number = this.#state === "revoked" ? REVOKED : this.#followed.number;
    const pushes = this.#pushes;
    const pushedBytes = this.#pushedBytes;
    const answered = (hasClosed: unknown): void => {
      this.#announcing = false;
      this.#pushes -= pushes;
      this.#pushedBytes -= pushedBytes;
      if (hasClosed === true || number === REVOKED) return this.close();
      // A number that the follower has already does not make it pull.
      const needsPull = this.#state === "behind" && number <= this.#version!.number;
      if (needsPull || this.#state === "revoked") this.#announce();
    };
    const failed = (error: unknown): void => {
      if (error instanceof RMIResourceUnavailableError || this.#state === "closed") return this.close();
      this.#retry = after(delay, () => {
        this.#announcing = false;
        this.#announce(Math.min(2 * delay, LONGEST_DELAY));
      });
    };
    Promise.resolve(this.#send(number, NO_TIMEOUT)).then(answered, failed);
  }
}
