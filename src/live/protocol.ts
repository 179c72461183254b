// What the owner of a live value and its followers say to each other. It is all ordinary calls and callbacks, so it
// needs no feature of the connection, and passes through gateways.
//
// A follower passes a listener to `follow`. While the follower keeps up, the owner pushes each small change to that
// listener in a one-way call. Otherwise it only announces the number of the latest version, and the follower asks for
// the change with `pull`. So large values are sent as replies, which a connection paces, and a slow follower skips
// versions.

/**
 * Turns the parts of a container into its new parts. A cursor starts at the first old part, and whatever lies behind
 * the cursor after the last step is kept. No old part may be used twice.
 *
 * - `count` keeps that many parts.
 * - `[...values]` inserts the values.
 * - `"text"` appends to the string at the cursor.
 * - `EDIT, steps` changes the container at the cursor.
 * - `REPLACE, value` replaces the part at the cursor.
 * - `SEEK, index` moves the cursor.
 */
export type Steps = unknown[];

export const EDIT = true;
export const REPLACE = false;
export const SEEK = null;

/**
 * The number of the version that it applies to, how far it advances that number, and the steps for a list whose only
 * part is the value. Versions count from 1. A change from 0 applies to any version: it replaces
 * the value, or has no steps if the value matches the fingerprint.
 */
export type Change = [from: number, advance: number, ...steps: Steps];

export const FIRST_STEP = 2;

/** Announced in place of a version's number. */
export const REVOKED = -1;

/** The most pushes that a follower may have yet to confirm. It confirms them by answering an announcement. */
export const WINDOW = 128;

/**
 * It returns `true` once the follower has closed. A gateway passes a release on only after a garbage collection, so the
 * owner may learn it sooner by that answer.
 */
export type Listener = (message: Change | number) => unknown;

/** Identifies the value that a follower has already, so that it is not sent again. */
export type Fingerprint = [seed: string, hash: string];

/** Following lasts until this is released. A follower in the same process closes it. */
export interface Subscription {
  close(): unknown;
}

/** The methods of a `Live` that a follower calls. */
export interface Followable {
  /**
   * Resolves to the number of the latest version too. If the follower has a value from before, this reads afresh, so that
   * the follower never goes back to an older value, and pushes nothing until it has pulled.
   */
  follow(listener: Listener, hasValue: boolean): Promise<[Subscription, version: number]>;
  /** The change from that version, or from the value with that fingerprint, to the latest. Throws what `read` threw. */
  pull(subscription: Subscription, version: number, known?: Fingerprint): unknown;
  /** Resolves to the number of the latest version, after a read that started later than this call. */
  reread(subscription: Subscription): Promise<number>;
}
