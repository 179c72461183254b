// Calls that outlast a session: those that wait for the next session or for a proxy to be bound in it, and those that
// may be sent again.
import { abortReason } from "../base/abort.js";
import { RMIError, RMIIOFailureError, RMITimeoutError } from "../base/errors.js";
import { limitError } from "../base/limits.js";
import { after, type Timer } from "../base/timers.js";
import { forCaller } from "../calls/caller-stack.js";
import { failureOf, notSent } from "../calls/failures.js";
import type { CallOwner, Feature } from "../calls/feature.js";
import { ignoreRejections } from "../calls/unsent.js";
import type { Call, CallResult, Handle, Send } from "../objects/references.js";
import type { Session } from "../session/session.js";
import { isUsable, type Restorers } from "./restorers.js";
import { HeldCall } from "./retry-call.js";
import { Pacer } from "./retry-pacer.js";
import type { Reconnect, Settings } from "./settings.js";

/** Milliseconds for which a call waits for a proxy to be bound. The keep function may be waiting for that very call. */
const REBIND_PATIENCE = 30_000;
/** Sessions that may be finishing their calls at once. A peer could start any number, and never end one. */
const MAX_RETIRED = 4;
/** Milliseconds between two looks at the calls that wait within a session, and at those that wait for a socket. */
const POLL_INTERVAL = 15;
const CONNECT_POLL_INTERVAL = 250;
/** While calls wait, attempts to connect are this to twice this many milliseconds apart, unless `minDelay` is longer. */
const CONNECT_INTERVAL = 1000;
/** One more attempt starts about this many milliseconds before a call expires. */
const LAST_ATTEMPT = 750;

/** What `keep` adds to the queue. A bundle without `keep` has none of it. */
export interface RunScheduler {
  /** Is set while a keep function runs synchronously. It makes its calls again itself, so they do not outlast a session. */
  readonly starting: object | undefined;
  /** The callers of `keep` whose first run waits for a session. */
  readonly callers: Iterable<{ readonly expires: number }>;
  /** Whether calls on that proxy wait for the next session even without `holdCalls`. */
  keeps(handle: Handle): boolean;
  /** Is called for every call. Returns a rank if it is among the first calls of a keep function, which leave first. */
  noteCall(call: Call): number | undefined;
  /** Whether a call must wait, in a session that is ready. `isBound` says whether all its proxies are bound in it. */
  delays(held: HeldCall, isBound: boolean): boolean;
  /** The error for a call that could only wait for ever, because of these proxies that are not yet bound. */
  refusal(unbound: Handle[]): RMIError | undefined;
  /** Calls `sendWaiting`, and starts the keep functions that there is capacity for. Returns whether others still wait. */
  flushWith(sendWaiting: () => void): boolean;
}

/** The endpoint, as its retry queue sees it. */
export interface RetryHost extends CallOwner {
  readonly options: Settings;
  readonly session: Session;
  readonly finished: boolean;
  readonly restorers: Restorers | undefined;
  readonly driver: { replace?(): void; dialNow?(): void };
  retryQueue: RetryQueue | undefined;
  use(feature: Feature): void;
  on(event: "state", listener: () => void): unknown;
  /** The connection goes on, though not in its present session. */
  lost(failure: RMIError): void;
  report(error: unknown): void;
}

/** For the later attempts of a call that may have run. */
function neverNotRun(error: unknown, signal: AbortSignal | undefined): never {
  const isReason = signal?.aborted && error === abortReason(signal);
  if (error instanceof RMIError && error.outcome === "not-run" && !isReason) error.outcome = "unknown";
  throw error;
}

export class RetryQueue {
  /** Earlier sessions that are still finishing their calls, oldest first. */
  readonly retired = new Set<Session>();
  /** One-way calls that were queued while the socket was down. */
  unsentOneWay: HeldCall[] = [];
  scheduler: RunScheduler | undefined;
  /** When the queue itself last delayed a call. Such time does not count against the calls that wait. */
  pacedAt = -Infinity;
  readonly #host: RetryHost;
  readonly #settings: Required<Reconnect>;
  readonly #waiting = new Set<HeldCall>();
  #bytes = 0;
  #made = 0;
  #pacer: Pacer | undefined;
  /** Whether a call waits for capacity. Later calls then wait behind it. */
  #isBackedUp = false;
  #isPacing = true;
  #nextFlush: Timer | undefined;
  #nextConnect: Timer | undefined;

  constructor(host: RetryHost, settings: Required<Reconnect>) {
    this.#host = host;
    this.#settings = settings;
    host.on("state", () => this.connectSooner());
  }

  /** How long a kept proxy, an idempotent call or a keep function waits for a session. */
  get patience(): number {
    return this.#settings.holdCalls || this.#settings.resumeWindow || REBIND_PATIENCE;
  }

  get size(): number {
    return this.#waiting.size;
  }

  /** Whether a call that is made now would have to wait for capacity. */
  get isFull(): boolean {
    return this.#isPacing && (this.#isBackedUp || this.#currentPacer.isFull);
  }

  get #currentPacer(): Pacer {
    const { session } = this.#host;
    return this.#pacer?.session === session ? this.#pacer : (this.#pacer = new Pacer(session));
  }

  /** Its stage of the send chain. */
  send(call: Call, next: Send): CallResult {
    const { session, finished, restorers } = this.#host;
    const rank = this.scheduler?.noteCall(call);
    const outlasts = this.#outlasts(call);
    const mayWait = isUsable(session)
      ? this.size > 0 || restorers?.some(({ busy }) => busy)
      : outlasts && !this.#servesCallback(session);
    this.connectSooner();
    // A call on a pending result has a negative id, and is tied to the session of that result.
    if (finished || !(outlasts || mayWait) || (call.handle.id as number) < 0 || call.options.signal?.aborted) {
      return next(call);
    }
    const held = new HeldCall(call, next, this, outlasts, ++this.#made - (rank === undefined ? 0 : 2 ** 52), rank);
    if (!mayWait) return held.send(call);
    if (isUsable(session)) held.madeIn = session;
    try {
      held.capture();
    } catch (error) {
      ignoreRejections(session, call.args);
      return notSent(call.method, error);
    }
    return this.add(held);
  }

  /** Sends the call as soon as what it needs is there, which may be now. */
  add(held: HeldCall): Promise<unknown> {
    const { method, options } = held.call;
    const canGo = this.#host.finished || (this.#canGo(held) && !this.isFull);
    const refusal = canGo ? undefined : this.#refusal(held);
    const result = refusal ? notSent(method, refusal) : canGo ? held.wait() : this.#enqueue(held);
    if (canGo) this.#transmit(held);
    return forCaller(held.mayHaveRun ? result.catch((error) => neverNotRun(error, options.signal)) : result);
  }

  /** Sends the calls that need wait no longer. Once the connection is closing, that fails them all. */
  flush(): void {
    const hasDueRuns = this.scheduler ? this.scheduler.flushWith(() => this.#sendWaiting()) : this.#sendWaiting();
    // No event tells when the rate allows another call, or when the link has capacity again.
    if ((this.size > 0 || hasDueRuns) && isUsable(this.#host.session))
      this.#flushAfter(POLL_INTERVAL + this.size / 100);
  }

  /** A closing session takes no calls, so those that only wait for capacity must leave first. */
  beforeClose(): void {
    this.#isPacing = false;
    this.flush();
  }

  /** While calls wait for a socket, the client tries to connect more often than its back-off would. */
  connectSooner(lastAt = performance.now()): void {
    const host = this.#host;
    if (this.#nextConnect || host.finished || (host.session.link.connected && !host.session.over)) return;
    this.#nextConnect = after(CONNECT_POLL_INTERVAL, () => {
      const { session } = host;
      const now = performance.now();
      const waiters = [...this.#waiting, ...(this.scheduler?.callers ?? [])];
      this.#nextConnect = undefined;
      if (waiters.length === 0 && (session.over || session.outgoing.size === 0)) return;
      const isDue =
        now - lastAt > Math.max(CONNECT_INTERVAL, this.#settings.minDelay) * (1 + Math.random()) ||
        waiters.some(({ expires }) => expires - LAST_ATTEMPT > lastAt && expires - LAST_ATTEMPT <= now);
      if (isDue) host.driver.dialNow!();
      this.connectSooner(isDue ? now : lastAt);
    });
  }

  sessionReady(): void {
    this.flush();
    for (const held of this.#waiting) held.review();
  }

  resumed(): void {
    this.unsentOneWay = [];
  }

  /** Lets a draining session finish its calls, while the connection goes on in another. */
  retire(session: Session): void {
    const [oldest] = this.retired.add(session);
    session.retired = true;
    this.#host.driver.replace!();
    this.#host.lost(new RMIIOFailureError("the session is lost: the peer is going away"));
    if (this.retired.size > MAX_RETIRED) oldest.link.end({ retry: true });
  }

  /** What a gateway relays in that session is lost. */
  stale(session: Session): void {
    if (this.#host.restorers?.some((restorer) => restorer.wantsNewSession?.())) session.close(true);
  }

  lost(): void {
    for (const held of this.#waiting) {
      if (!held.outlasts)
        held.fail(failureOf(held.call.method, new RMIIOFailureError("the session is lost"), "not-run"));
    }
    for (const held of this.unsentOneWay.splice(0)) this.add(held).catch((error) => this.#host.report(error));
  }

  #outlasts({ handle, options }: Call): boolean {
    const { scheduler } = this;
    if (!handle.lasting || scheduler?.starting) return false;
    return this.#settings.holdCalls > 0 || Boolean(options.key || scheduler?.keeps(handle));
  }

  #sendWaiting(): void {
    const { session, finished } = this.#host;
    const blocked = new Set<Handle>();
    this.#isBackedUp = false;
    for (const held of Array.from(this.#waiting).sort((a, b) => a.order - b.order)) {
      if (!this.#waiting.has(held)) continue;
      const { handle } = held.call;
      // A call that was made in this session may come from a keep function, for which a call before it is waiting.
      const isBehind = blocked.has(handle) && held.madeIn !== session;
      if (!finished && (!this.#canGo(held) || isBehind)) {
        if (held.rank === undefined) blocked.add(handle);
      } else if (finished || !isUsable(session) || !this.isFull) this.#transmit(held);
      else {
        this.#isBackedUp = true;
        this.pacedAt = performance.now();
        return;
      }
    }
  }

  #transmit(held: HeldCall): void {
    const pacer = this.#currentPacer;
    // The program's own calls in this session are not the queue's load. They only share the rate with it.
    const isOwnLoad = (held.rank !== undefined || held.madeIn !== pacer.session) && !this.#host.finished;
    pacer.tick();
    held.resume((call) => {
      const result = held.send(call);
      if (isOwnLoad) pacer.charge(held.weight, result);
      return result;
    });
  }

  /** A draining server may be waiting for that callback, and the new server for the drain. */
  #servesCallback(session: Session): boolean {
    return !session.failure && session.closing !== undefined && session.incoming.active > 0 && this.size === 0;
  }

  /** The proxies of this connection that the call needs, and that have yet to be bound in its session. */
  #unbound({ needs }: HeldCall): Handle[] {
    const { session } = this.#host;
    return needs.filter(({ lasting, scope: { host } }) => lasting && host !== session && host.owner === this.#host);
  }

  #canGo(held: HeldCall): boolean {
    const { handle } = held.call;
    // There is nothing to wait for if it can only fail.
    if (!handle.lasting && handle.gone) return true;
    if (!isUsable(this.#host.session)) return false;
    const isBound = this.#unbound(held).length === 0;
    return !this.scheduler?.delays(held, isBound) && isBound;
  }

  #refusal(held: HeldCall): RMIError | undefined {
    const { session } = this.#host;
    // A call that waits for capacity within a session must not fail because the peer's limits are reached.
    const { maxPendingCalls, maxBufferedBytes } = held.madeIn === session ? session.limits : session.sendLimits;
    if (held.rank === undefined) {
      if (this.size >= maxPendingCalls) return limitError("maxPendingCalls", this.size + 1, maxPendingCalls);
      if (this.#bytes >= maxBufferedBytes) return limitError("maxBufferedBytes", this.#bytes, maxBufferedBytes);
    }
    return this.scheduler?.refusal(this.#unbound(held));
  }

  #enqueue(held: HeldCall): Promise<unknown> {
    const host = this.#host;
    const { size } = held;
    this.#waiting.add(held);
    this.#bytes += size;
    held.expires = performance.now() + this.patience;
    held.review = () => {
      const { session } = host;
      const left = held.expires - performance.now();
      const isForRebinding = isUsable(session) && left > REBIND_PATIENCE;
      clearTimeout(held.timer);
      held.timer = after(isForRebinding ? REBIND_PATIENCE : left, () => {
        const wasPaced =
          isUsable(host.session) && performance.now() - this.pacedAt < Math.min(this.patience, REBIND_PATIENCE);
        if (wasPaced) held.expires = Math.max(held.expires, this.pacedAt + this.patience);
        if (wasPaced || (isForRebinding && !isUsable(session))) held.review();
        else held.fail(failureOf(held.call.method, this.#expiry(), "not-run"));
      });
    };
    held.review();
    this.connectSooner();
    if (isUsable(host.session)) {
      this.#isBackedUp = this.isFull;
      this.#flushAfter(POLL_INTERVAL);
    }
    return held.wait(() => {
      this.#waiting.delete(held);
      this.#bytes -= size;
      clearTimeout(held.timer);
      // The calls behind it may go now.
      if (this.size > 0) this.#flushAfter(0);
    });
  }

  /** A flush looks at every call, so one flush serves all the calls that come and go before it. */
  #flushAfter(delay: number): void {
    if (this.#nextFlush) return;
    this.#nextFlush = after(delay, () => {
      this.#nextFlush = undefined;
      this.flush();
    });
  }

  #expiry(): RMIError {
    const { session } = this.#host;
    return isUsable(session)
      ? new RMITimeoutError(
          "a proxy was not bound again in time. Its keep function is slow, or is waiting for this very call",
        )
      : new RMIIOFailureError(`no new session came within ${this.patience} ms (reconnect.holdCalls)`, {
          cause: session.failure,
        });
  }
}

/** Puts the retry queue's stage into the send chain of a connection that can have a later session. */
function addStage(host: RetryHost): void {
  if (!host.options.reconnect || !host.driver.replace) return;
  host.use({
    name: "retry queue",
    rank: 10,
    send(call, next) {
      if (call.options.key) startRetryQueue(host);
      return host.retryQueue ? host.retryQueue.send(call, next) : next(call);
    },
  });
}

/** A connection gets its queue when the first call may outlast a session, because a queue changes how it drains. */
export function startRetryQueue(host: RetryHost): void {
  const { reconnect } = host.options;
  if (host.retryQueue || !reconnect || !host.driver.replace) return;
  host.retryQueue = new RetryQueue(host, reconnect);
  addStage(host);
}

export const heldCallsFeature: Feature = {
  name: "heldCalls",
  attach(host: RetryHost) {
    const { reconnect } = host.options;
    if (reconnect && reconnect.holdCalls > 0) startRetryQueue(host);
    else addStage(host);
  },
};
