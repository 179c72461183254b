// Calls that outlast a session: those that wait for the next session or for a proxy to be bound in it, and those that
// may be sent again.
import {
  RMIConfigurationError,
  RMIError,
  RMIIOFailureError,
  RMIResourceUnavailableError,
  RMITimeoutError,
} from "../base/errors.js";
import { abortReason } from "../base/abort.js";
import { limitError } from "../base/limits.js";
import { after, type Timer } from "../base/timers.js";
import { forCaller } from "../calls/caller-stack.js";
import { DeferredCall, isSingleUse } from "../calls/deferred-call.js";
import { failureOf, notSent } from "../calls/failures.js";
import type { CallOwner, Feature } from "../calls/feature.js";
import { ignoreRejections } from "../calls/unsent.js";
import {
  handleOf,
  type Call,
  type CallListener,
  type CallResult,
  type Handle,
  type MethodKey,
  type Scope,
  type ScopeHost,
  type Send,
} from "../objects/references.js";
import type { Session } from "../session/session.js";
import type { Written } from "../values/snapshot.js";
import { isUsable, type Restorers } from "./restorers.js";
import { Connector } from "./retry-connector.js";
import { Pacer } from "./retry-pacer.js";
import type { Reconnect, Settings } from "./settings.js";

/** A call that ends its server each time must not do so for ever. */
const MAX_ATTEMPTS = 10;
/** Milliseconds for which a call waits for a proxy to be bound. The keep function may be waiting for that very call. */
const REBIND_PATIENCE = 30_000;
/** Sessions that may be finishing their calls at once. A peer could start any number, and never end one. */
const MAX_RETIRED = 4;
/** Milliseconds between two looks at the calls that wait within a session. */
const POLL_INTERVAL = 15;

/** Starts the keep functions of a new session. The queue exists without it in a bundle that has no `keep`. */
export interface RunScheduler {
  readonly hasDueRuns: boolean;
  /** Starts as many as there is capacity for. */
  startRuns(): void;
  /** Whether held calls must still wait for the first calls of keep functions. */
  holdsBack(isFirstCallWaiting: boolean): boolean;
  /** Is called for every call. Returns whether it is among the first calls of a keep function. */
  noteCall(method: MethodKey): boolean;
  /** The rank of the keep function that is probably waiting for that call, or Infinity. */
  guessRank(method: MethodKey, madeAt: number): number;
}

/** The endpoint, as its retry queue sees it. */
export interface RetryHost extends CallOwner {
  readonly options: Settings;
  readonly session: Session;
  readonly finished: boolean;
  readonly state: string;
  readonly restorers: Restorers | undefined;
  readonly driver: { replace?(): void; dialNow?(): void };
  retryQueue: RetryQueue | undefined;
  use(feature: Feature): void;
  on(event: "state", listener: () => void): unknown;
  /** The connection goes on, though not in its present session. */
  lost(failure: RMIError): void;
  report(error: unknown): void;
}

class HeldCall extends DeferredCall implements CallListener {
  #attempts = 0;
  /** Whether some attempt may have run. */
  mayHaveRun = false;
  /** The session that was there to take it when it was made, if any. */
  madeIn: ScopeHost | undefined;
  /** The rank of the restorer that made it, if that is known. */
  rank = Infinity;
  /** Whether it is among the first calls of a restorer, which leave before held calls. */
  isFirst = false;
  /** When it stops waiting for a session. */
  expires = Infinity;
  /** The session that it was last sent in, unless it cannot be sent again. */
  #sentIn: ScopeHost | undefined;
  /** While it waits: the timer of the queue's own patience, and the function that sets that timer anew. */
  timer: Timer | undefined;
  review!: () => void;

  constructor(
    call: Call,
    readonly next: Send,
    readonly queue: RetryQueue,
    /** Whether it may go on in a later session, and does not only wait for a proxy in this one. */
    readonly outlasts: boolean,
    readonly order: number,
  ) {
    super(call);
  }

  /** The proxies that must be bound before it can be sent. */
  get needs(): Handle[] {
    return [this.call.handle, ...this.references.flatMap((reference) => handleOf(reference) ?? [])];
  }

  send(call: Call): CallResult {
    return this.next({ ...call, listeners: [this] });
  }

  sent(id: number, { host }: Scope, message: Written): boolean {
    const mayRepeat = this.outlasts && ++this.#attempts < MAX_ATTEMPTS && !message.references?.some(isSingleUse);
    // Nothing tells whether a one-way call has run, unless it was queued while there was no socket.
    this.#sentIn = mayRepeat && (id > 0 || !host.link.connected) ? host : undefined;
    if (!this.#sentIn) return false;
    this.captureFrom(message);
    if (id === 0) this.queue.unsentOneWay.push(this);
    return true;
  }

  recover(failure: RMIError): Promise<unknown> | undefined {
    const { handle, options } = this.call;
    const session = this.#sentIn;
    const mayHaveRun = failure.outcome !== "not-run";
    // A gateway fails calls in these ways when its own link is lost, after it has told this side to start a new session.
    const isLoss = failure instanceof RMIIOFailureError || failure instanceof RMIResourceUnavailableError;
    // A session that either end has closed for good is not lost.
    if (!isLoss || !session?.over || session.failure instanceof RMIResourceUnavailableError) return;
    if (!handle.lasting || (mayHaveRun && !options.key)) return;
    this.mayHaveRun ||= mayHaveRun;
    return this.queue.add(this);
  }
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
  readonly connector: Connector;
  scheduler: RunScheduler | undefined;
  readonly #host: RetryHost;
  readonly #settings: Required<Reconnect>;
  readonly #waiting = new Set<HeldCall>();
  /** The number and size of the waiting calls, without the first calls of restorers. */
  #count = 0;
  #bytes = 0;
  #made = 0;
  #nextFlush: Timer | undefined;
  #pacer: Pacer | undefined;
  /** Whether a call waits for capacity. Later calls then wait behind it. */
  #isBackedUp = false;
  /** The proxies whose held calls wait for the first calls of keep functions. Later calls on them wait too. */
  readonly #heldBack = new Set<Handle>();
  /** When a call last had to wait for one of those two reasons. */
  #pacedAt = -Infinity;

  constructor(host: RetryHost, settings: Required<Reconnect>) {
    this.#host = host;
    this.#settings = settings;
    this.connector = new Connector(settings.minDelay, () => {
      const { session } = host;
      const isNeeded = session.over
        ? this.connector.waiters.size > 0
        : !session.link.connected && this.size + session.outgoing.size > 0;
      if (isNeeded) host.driver.dialNow!();
      return isNeeded;
    });
    host.on("state", () =>
      host.finished || host.state === "open" ? this.connector.stop() : this.connector.connectBefore(),
    );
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
    return this.#isBackedUp || this.#currentPacer.isFull;
  }

  get #currentPacer(): Pacer {
    const { session } = this.#host;
    return this.#pacer?.session === session ? this.#pacer : (this.#pacer = new Pacer(session));
  }

  /** Its stage of the send chain. */
  send(call: Call, next: Send): CallResult {
    const { session, finished, restorers } = this.#host;
    const starting = restorers?.find((restorer) => restorer.starting);
    const isFirst = this.scheduler?.noteCall(call.method) || starting !== undefined;
    const outlasts = !starting && this.#outlasts(call);
    const mayWait = isUsable(session)
      ? this.size > 0 || restorers?.find(({ busy }) => busy)
      : outlasts && !this.#servesCallback(session);
    if (!session.link.connected && !finished) this.connector.connectBefore();
    // A call on a pending result has a negative id, and is tied to the session of that result.
    if (finished || !(outlasts || mayWait) || (call.handle.id as number) < 0 || call.options.signal?.aborted) {
      return next(call);
    }
    const held = new HeldCall(call, next, this, outlasts, ++this.#made);
    if (!mayWait) return held.send(call);
    if (isUsable(session)) {
      held.madeIn = session;
      held.isFirst = isFirst;
      held.rank = starting?.rank ?? Infinity;
    }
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
    const canGo = this.#host.finished || (!this.#isHeldBack(held) && this.#canGo(held) && !this.isFull);
    const refusal = canGo ? undefined : this.#refusal(held);
    const result = refusal ? notSent(method, refusal) : canGo ? held.wait() : this.#enqueue(held);
    if (canGo) this.#transmit(held);
    return forCaller(held.mayHaveRun ? result.catch((error) => neverNotRun(error, options.signal)) : result);
  }

  /** Sends the calls that need wait no longer. Once the connection is closing, that fails them all. */
  flush(): void {
    const { scheduler } = this;
    this.#sendWaiting();
    if (scheduler?.hasDueRuns) {
      scheduler.startRuns();
      if (!scheduler.hasDueRuns) this.#sendWaiting();
    }
    // Nothing tells when the rate allows another call, or the link has capacity again.
    const { session, finished } = this.#host;
    if (finished || !isUsable(session) || !(this.size > 0 || scheduler?.hasDueRuns)) return;
    if (scheduler?.hasDueRuns) this.#pacedAt = performance.now();
    this.#flushAfter(POLL_INTERVAL + this.size / 100);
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
    if (this.#host.restorers?.find((restorer) => restorer.wantsNewSession?.())) session.close(true);
  }

  lost(): void {
    for (const held of this.#waiting) {
      if (!held.outlasts)
        held.fail(failureOf(held.call.method, new RMIIOFailureError("the session is lost"), "not-run"));
    }
    for (const held of this.unsentOneWay.splice(0)) this.add(held).catch((error) => this.#host.report(error));
  }

  #outlasts({ handle, options }: Call): boolean {
    if (!handle.lasting) return false;
    return (
      this.#settings.holdCalls > 0 ||
      Boolean(options.key) ||
      [...(handle.rebinders ?? [])].some(({ holdsCalls }) => holdsCalls)
    );
  }

  #sendWaiting(): void {
    const { session, finished } = this.#host;
    const blocked = new Set<Handle>();
    let isFirstCallWaiting = false;
    this.#isBackedUp = false;
    this.#heldBack.clear();
    for (const held of Array.from(this.#waiting).sort((a, b) => +b.isFirst - +a.isFirst || a.order - b.order)) {
      if (!this.#waiting.has(held)) continue;
      const { handle } = held.call;
      // A call that was made in this session may come from a keep function, for which a call before it is waiting.
      const isBehind = blocked.has(handle) && held.madeIn !== session;
      if (!finished && (this.#isHeldBack(held, isFirstCallWaiting) || isBehind || !this.#canGo(held))) {
        if (held.isFirst) isFirstCallWaiting = true;
        else blocked.add(handle);
      } else if (finished || !isUsable(session) || !this.#currentPacer.isFull) this.#transmit(held);
      else {
        this.#isBackedUp = true;
        this.#pacedAt = performance.now();
        return;
      }
    }
  }

  #transmit(held: HeldCall): void {
    const pacer = this.#currentPacer;
    // The program's own calls in this session are not the queue's load. They only share the rate with it.
    const isOwnLoad = (held.isFirst || held.madeIn !== pacer.session) && !this.#host.finished;
    pacer.tick();
    held.resume((call) => {
      const result = held.send(call);
      if (isOwnLoad) pacer.charge(held.weight, result);
      return result;
    });
  }

  /** A held call leaves after the first calls of the keep functions, so that a subscription sees what it causes. */
  #isHeldBack(held: HeldCall, isFirstCallWaiting = false): boolean {
    const { session } = this.#host;
    const { handle } = held.call;
    if (held.isFirst || !isUsable(session)) return false;
    if (held.madeIn !== session && this.scheduler?.holdsBack(isFirstCallWaiting)) {
      this.#heldBack.add(handle);
      this.#pacedAt = performance.now();
    }
    return this.#heldBack.has(handle);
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
    const { handle, method, options } = held.call;
    // There is nothing to wait for if it can only fail.
    if (!handle.lasting && handle.gone) return true;
    if (!isUsable(this.#host.session) || this.#unbound(held).length > 0) return false;
    const isUnconfirmed = (rank: number): boolean =>
      held.needs.some((need) => need.lasting && [...(need.rebinders ?? [])].some((by) => by.delays?.(need, rank)));
    return !isUnconfirmed(held.rank) || !isUnconfirmed(this.scheduler?.guessRank(method, options.since!) ?? Infinity);
  }

  #refusal(held: HeldCall): RMIError | undefined {
    const { session } = this.#host;
    // A call that waits for capacity within a session must not fail because the peer's limits are reached.
    const { maxPendingCalls, maxBufferedBytes } = held.madeIn === session ? session.limits : session.sendLimits;
    if (!held.isFirst) {
      if (this.#count >= maxPendingCalls) return limitError("maxPendingCalls", this.#count + 1, maxPendingCalls);
      if (this.#bytes >= maxBufferedBytes) return limitError("maxBufferedBytes", this.#bytes, maxBufferedBytes);
    }
    const isOwn = ({ rebinders }: Handle): boolean => [...rebinders!].every(({ isRunning }) => isRunning);
    return this.#unbound(held).some(isOwn)
      ? new RMIConfigurationError("a keep function cannot use its own result")
      : undefined;
  }

  #enqueue(held: HeldCall): Promise<unknown> {
    const host = this.#host;
    const [count, size] = held.isFirst ? [0, 0] : [1, held.size];
    this.#waiting.add(held);
    this.#count += count;
    this.#bytes += size;
    held.expires = performance.now() + this.patience;
    held.review = () => {
      const { session } = host;
      const left = held.expires - performance.now();
      const isForRebinding = isUsable(session) && left > REBIND_PATIENCE;
      clearTimeout(held.timer);
      held.timer = after(isForRebinding ? REBIND_PATIENCE : left, () => {
        // The time in which the queue itself delays calls does not count against them.
        const wasPaced =
          isUsable(host.session) && performance.now() - this.#pacedAt < Math.min(this.patience, REBIND_PATIENCE);
        if (wasPaced) held.expires = Math.max(held.expires, this.#pacedAt + this.patience);
        if (wasPaced || (isForRebinding && !isUsable(session))) held.review();
        else held.fail(failureOf(held.call.method, this.#expiry(), "not-run"));
      });
    };
    held.review();
    this.connector.waiters.add(held);
    if (!isUsable(host.session)) this.connector.connectBefore(held.expires);
    else {
      this.#isBackedUp ||= this.#currentPacer.isFull;
      this.#flushAfter(POLL_INTERVAL);
    }
    return held.wait(() => {
      this.#waiting.delete(held);
      this.connector.waiters.delete(held);
      this.#count -= count;
      this.#bytes -= size;
      clearTimeout(held.timer);
      // The calls behind it may go now.
      if (this.size > 0) this.#flushAfter(0);
    });
  }

  /** A flush looks at every call, so one flush serves all the calls that come and go before it. */
  #flushAfter(delay: number): void {
    this.#nextFlush ??= after(delay, () => {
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
