// JetStream's failures: which of them pass, and how long they are borne.
import { setTimeout as sleep } from "node:timers/promises";
import type { NatsConnection } from "@nats-io/transport-node";
import { unlessAborted } from "../base/abort.js";
import { ignore, messageOf } from "../base/errors.js";

/** Each request's time-out runs from when it is made, so thousands at once would expire behind each other. */
export const REQUESTS_AT_ONCE = 64;
export const NANOSECONDS = 1e6;

/** An election begins up to 9 s after the leader's death, and a split vote takes as long again. */
const PATIENCE = 30_000;
const FIRST_DELAY = 50;
const LONGEST_DELAY = 1000;

/** JetStream's error codes, by what they mean here. */
export const Codes = {
  noStream: [10_059],
  noConsumer: [10_014],
  noMessage: [10_043, 10_057],
  /** A stream or a consumer of that name, or for that subject, was made meanwhile. */
  taken: [10_013, 10_058, 10_100, 10_148],
  /** Another stream has those subjects. A server also says so of a stream that two clients make at the same moment. */
  subjectsTaken: [10_065],
  noLeader: [10_004, 10_007, 10_008, 10_009, 10_118, 10_119],
  noPeers: [10_005],
  /** The server stands alone, or the account has no tier with that many replicas. */
  noReplicas: [10_074, 10_120],
  needsBound: [10_113],
  boundTooLarge: [10_047, 10_122],
  /** The storage of the account, or of the server, is used up. */
  storeFull: [10_002, 10_023],
  notStored: [10_077],
  tooManyPending: [10_121],
} as const;

interface Failure {
  name?: string;
  code?: number;
  cause?: Failure;
}

export function has(error: unknown, ...kinds: (readonly number[])[]): boolean {
  return kinds.some((codes) => codes.includes((error as Failure | undefined)?.code ?? 0));
}

/** A handler that turns that kind of failure into nothing. */
export function unless(codes: readonly number[]): (error: unknown) => undefined {
  return (error) => {
    if (!has(error, codes)) throw error;
  };
}

/** By names, because the program's NATS packages may each have a copy of the classes. */
function chainOf(error: unknown): (string | undefined)[] {
  const { name, cause } = (error ?? {}) as Failure;
  return [name, cause?.name, cause?.cause?.name];
}

/** Nobody listened. nats.js words this as "jetstream is not enabled", though a stream without a leader does it too. */
export function isUnheard(error: unknown): boolean {
  return chainOf(error).includes("NoResponders");
}

/** What went wrong, in words that do not send the reader to look for a setting. */
export function reasonOf(error: unknown): string {
  return isUnheard(error) ? "the stream has no leader or is gone, or JetStream is not enabled" : messageOf(error);
}

/** Whether the request got no verdict: it was lost, or there was no leader to give one. */
export function isOutage(error: unknown, nats: NatsConnection): boolean {
  if (isUnheard(error)) return !nats.info || nats.info.jetstream === true;
  const names = chainOf(error);
  if (names.includes("PermissionViolationError")) return false;
  return names[0] === "TimeoutError" || names[0] === "RequestError" || has(error, Codes.noLeader);
}

/** @internal Repeats requests through an election, a restart or a reconnect. They must be safe to repeat. */
export class Patience {
  /** When a request last had to be repeated, by `performance.now()`. */
  troubledAt = -Infinity;
  readonly #nats: NatsConnection;
  readonly #bound: number;

  constructor(nats: NatsConnection, ackWait: number) {
    this.#nats = nats;
    this.#bound = Math.max(PATIENCE, ackWait);
  }

  /** `passes` picks further failures that are worth another try. `signal` ends the trying, with the latest failure. */
  async with<T>(request: () => Promise<T>, passes?: (error: unknown) => boolean, signal?: AbortSignal): Promise<T> {
    let deadline: number | undefined;
    let latest: unknown;
    for (let delay = FIRST_DELAY; ; delay = Math.min(2 * delay, LONGEST_DELAY)) {
      try {
        // A repeated request is likely to run into its time-out, so that is not waited for.
        return (await unlessAborted(request(), deadline === undefined ? undefined : signal)) as T;
      } catch (error) {
        if (signal?.aborted) throw latest ?? error;
        latest = error;
        const now = performance.now();
        // From the first failure, which may be a time-out that ran while a task blocked this process.
        deadline ??= now + this.#bound;
        if (isOutage(error, this.#nats)) this.troubledAt = now;
        else if (!passes?.(error)) throw error;
        if (now >= deadline || this.#nats.isClosed() || this.#nats.isDraining()) throw error;
        await sleep(delay * (0.5 + Math.random()), undefined, { signal }).catch(ignore);
        if (signal?.aborted) throw error;
      }
    }
  }
}
