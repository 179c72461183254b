// Calls that outlast a session: those that wait for the next one or for a recipe, and those that may be sent again.
import { onAbort } from "../base/abort.js";
import {
  RMIConfigurationError,
  RMIError,
  RMIIOFailureError,
  RMIResourceUnavailableError,
  RMITimeoutError,
  handled,
} from "../base/errors.js";
import { limitError } from "../base/limits.js";
import { after, type Timer } from "../base/timers.js";
import { forCaller } from "../calls/caller-stack.js";
import { Captured } from "../calls/capture.js";
import type { Attempt } from "../calls/context.js";
import { failureOf } from "../calls/outgoing.js";
import { dropUnsent } from "../calls/unsent.js";
import { handleOf, type CallOptions, type Handle, type MethodKey } from "../objects/references.js";
import type { Session } from "../session/session.js";
import { isUsable, type Restorers } from "./restorers.js";

/** A call that ends its server each time must not do so for ever. */
const MAX_ATTEMPTS = 10;
/** Milliseconds for which a call waits for a recipe that has a session, and so may be waiting for that very call. */
const RECIPE_PATIENCE = 30_000;
/** Sessions that may be finishing their calls at once. A peer could start any number, and never end one. */
const MAX_RETIRED = 4;

interface HolderSettings {
  readonly holdCalls: number;
  readonly resumeWindow: number;
}

export interface HolderHost {
  readonly session: Session;
  readonly finished: boolean;
  readonly restorers: Restorers | undefined;
  readonly keeper: { replace?(): void };
  /** The connection goes on, though not in its present session. */
  lost(failure: RMIError): void;
  report(error: unknown): void;
}

function countPins(handles: Handle[], change: number): void {
  for (const handle of handles) handle.pins = (handle.pins ?? 0) + change;
}

class HeldCall implements Attempt {
  values!: Captured;
  attempts = 0;
  /** Whether some attempt may have run. */
  mayHaveRun = false;
  /** The session that was there to take it when it was made, and the one that it was last sent in. */
  madeIn: Session | undefined;
  sentIn: Session | undefined;
  /** While it waits: the proxies that must be bound first, what ends the wait, and what sees whether that is due. */
  needs: Handle[] = [];
  settle!: (result: unknown) => void;
  timer: Timer | undefined;
  review!: () => void;

  constructor(
    readonly holder: Holder,
    /** Whether it may go on in a later session, and does not only wait for a recipe in this one. */
    readonly outlasts: boolean,
    readonly order: number,
    readonly handle: Handle,
    readonly self: object,
    readonly method: MethodKey,
    readonly options: CallOptions | undefined,
    readonly timeout: number,
    readonly madeAt = performance.now(),
  ) {}

  sent(...message: ConstructorParameters<typeof Captured>): boolean {
    const values = (this.values = new Captured(...message));
    this.sentIn = this.handle.scope.host as Session;
    return this.outlasts && ++this.attempts < MAX_ATTEMPTS && values.repeatable && this.holder.sent(this);
  }

  rescue(failure: RMIError): Promise<unknown> | undefined {
    const mayHaveRun = failure.outcome !== "not-run";
    // A gateway fails calls so when its own link is lost, having told this side to start a new session.
    const isLoss = failure instanceof RMIIOFailureError || failure instanceof RMIResourceUnavailableError;
    const session = this.sentIn!;
    // One that either end has closed for good is not lost.
    if (!isLoss || !session.over || session.failure instanceof RMIResourceUnavailableError) return;
    if (!this.handle.lasting || (mayHaveRun && !this.options?.idempotent)) return;
    this.mayHaveRun ||= mayHaveRun;
    return this.holder.wait(this);
  }
}

/** For the later attempts of a call that may have run. */
function neverNotRun(error: unknown, signal: AbortSignal | undefined): never {
  if (error instanceof RMIError && error.outcome === "not-run" && error !== signal?.reason) error.outcome = "unknown";
  throw error;
}

export class Holder {
  /** Earlier sessions that are still finishing their calls, oldest first. */
  readonly retired = new Set<Session>();
  readonly #host: HolderHost;
  readonly #settings: HolderSettings;
  readonly #waiting = new Set<HeldCall>();
  #bytes = 0;
  #made = 0;
  #nextFlush: Timer | undefined;
  /** One-way calls that were queued while the socket was down. */
  #unsentOneWay: HeldCall[] = [];

  constructor(host: HolderHost, settings: HolderSettings) {
    this.#host = host;
    this.#settings = settings;
  }

  /** How long a kept proxy, an idempotent call or a recipe waits for a session. */
  get patience(): number {
    return this.#settings.holdCalls || this.#settings.resumeWindow || RECIPE_PATIENCE;
  }

  get size(): number {
    return this.#waiting.size;
  }

  send(
    handle: Handle,
    self: object,
    method: MethodKey,
    args: unknown[],
    options?: CallOptions,
  ): Promise<unknown> | undefined {
    const { session, finished, restorers } = this.#host;
    const { outgoing } = handle.scope.host as Session;
    const isHeld = this.#holds(handle, options);
    const mayWait = isUsable(session) ? restorers?.some(({ busy }) => busy) : isHeld && !this.#servesCallback(session);
    // A call on a pending result is tied to that result's session.
    if (finished || !(isHeld || mayWait) || (handle.id as number) < 0 || options?.signal?.aborted) {
      return outgoing.transmit(handle, self, method, args, options);
    }
    const timeout = options?.timeout ?? session.owner.options.timeout ?? Infinity;
    const call = new HeldCall(
      this,
      isHeld,
      ++this.#made,
      handle,
      self,
      method,
      options,
      options?.oneWay ? Infinity : timeout,
    );
    if (!mayWait) return outgoing.transmit(handle, self, method, args, options, call);
    if (isUsable(session)) call.madeIn = session;
    try {
      call.values = Captured.of(session, args, options?.metadata);
    } catch (error) {
      dropUnsent(session, args, true);
      return handled(Promise.reject(failureOf(method, error, "not-run")));
    }
    return this.wait(call);
  }

  /** Whether the call, which is now queued, is to be sent again if its session is lost. */
  sent(call: HeldCall): boolean {
    return !call.options?.oneWay || (!call.sentIn!.link.connected && this.#unsentOneWay.push(call) > 0);
  }

  /** Sends the call as soon as what it needs is there, which may be now. */
  wait(call: HeldCall): Promise<unknown> {
    const { session } = this.#host;
    call.needs = [call.handle, ...call.values.references.flatMap((reference) => handleOf(reference) ?? [])];
    const result = new Promise((resolve) => {
      call.settle = resolve;
      if (this.#host.finished || this.#canGo(call)) return this.#transmit(call);
      const refusal = this.#refusal(call, session);
      if (refusal) throw failureOf(call.method, refusal, "not-run");
      this.#enqueue(call, resolve);
    });
    return forCaller(call.mayHaveRun ? result.catch((error) => neverNotRun(error, call.options?.signal)) : result);
  }

  /** Sends the calls that need wait no longer. Once the connection is closing, that fails them all. */
  flush(): void {
    const { session, finished } = this.#host;
    const blocked = new Set<Handle>();
    for (const call of Array.from(this.#waiting).sort((a, b) => a.order - b.order)) {
      if (!this.#waiting.has(call)) continue;
      // One that was made in this session may be a recipe's, for which a call before it waits.
      const isBehind = blocked.has(call.handle) && call.madeIn !== session;
      if (finished || (!isBehind && this.#canGo(call))) this.#transmit(call);
      else blocked.add(call.handle);
    }
  }

  sessionReady(): void {
    this.flush();
    for (const call of this.#waiting) call.review();
  }

  resumed(): void {
    this.#unsentOneWay = [];
  }

  /** Lets a draining session finish its calls, while the connection goes on in another. */
  retire(session: Session): void {
    const [oldest] = this.retired.add(session);
    session.retired = true;
    this.#host.keeper.replace!();
    this.#host.lost(new RMIIOFailureError("the session is lost: the peer is going away"));
    if (this.retired.size > MAX_RETIRED) oldest.link.end({ retry: true });
  }

  /** What a gateway relays in that session is lost. */
  stale(session: Session): void {
    if (this.#host.restorers?.some((restorer) => restorer.wantsNewSession?.())) session.close(true);
  }

  lost(): void {
    for (const call of this.#waiting) {
      if (call.outlasts) continue;
      call.settle(Promise.reject(failureOf(call.method, new RMIIOFailureError("the session is lost"), "not-run")));
    }
    for (const call of this.#unsentOneWay.splice(0)) this.wait(call).catch((error) => this.#host.report(error));
  }

  #holds(handle: Handle, options: CallOptions | undefined): boolean {
    if (!handle.lasting || this.#host.restorers?.some(({ starting }) => starting)) return false;
    return (
      this.#settings.holdCalls > 0 ||
      options?.idempotent ||
      [...(handle.finders ?? [])].some(({ isRecipe }) => isRecipe)
    );
  }

  /** A draining server may be waiting for that callback, and its successor for the drain. */
  #servesCallback(session: Session): boolean {
    return !session.failure && session.closing !== undefined && session.incoming.active > 0 && this.size === 0;
  }

  /** The proxies of this connection that the call needs, and that have yet to be bound in its session. */
  #unbound({ needs }: HeldCall): Handle[] {
    const { session } = this.#host;
    return needs.filter(({ lasting, scope: { host } }) => lasting && host !== session && host.location === this.#host);
  }

  #canGo(call: HeldCall): boolean {
    const { session } = this.#host;
    // There is nothing to wait for if it can only fail.
    if (!call.handle.lasting && call.handle.gone) return true;
    return isUsable(session) && this.#unbound(call).length === 0;
  }

  #refusal(call: HeldCall, { sendLimits }: Session): RMIError | undefined {
    const { maxPendingCalls, maxBufferedBytes } = sendLimits;
    if (this.size >= maxPendingCalls) return limitError("maxPendingCalls", this.size + 1, maxPendingCalls);
    if (this.#bytes >= maxBufferedBytes) return limitError("maxBufferedBytes", this.#bytes, maxBufferedBytes);
    const isOwn = ({ finders }: Handle): boolean => [...finders!].every((finder) => finder.isRunning);
    return this.#unbound(call).some(isOwn)
      ? new RMIConfigurationError("a recipe cannot use its own result")
      : undefined;
  }

  #enqueue(call: HeldCall, resolve: (result: unknown) => void): void {
    const { size, references } = call.values;
    // A promise among them may reject before it is sent.
    dropUnsent(this.#host.session, references, true);
    // A release that comes after the call must not overtake it.
    const pinned = call.needs.filter((handle) => handle.holds > 0 && ++handle.holds);
    countPins(pinned, 1);
    const signal = call.options?.signal;
    const stopListening = signal && onAbort(signal, (reason) => this.#giveUp(call, reason));
    this.#waiting.add(call);
    this.#bytes += size;
    call.settle = (result) => {
      if (!this.#waiting.delete(call)) return;
      this.#bytes -= size;
      clearTimeout(call.timer);
      stopListening?.();
      resolve(result);
      countPins(pinned, -1);
      for (const handle of pinned) handle.scope.host.imports.release(handle);
    };
    const patientUntil = performance.now() + this.patience;
    call.review = () => {
      const { session } = this.#host;
      const left = Math.min(patientUntil, call.madeAt + call.timeout) - performance.now();
      const isForRecipe = isUsable(session) && left > RECIPE_PATIENCE;
      clearTimeout(call.timer);
      call.timer = after(isForRecipe ? RECIPE_PATIENCE : left, () => {
        if (isForRecipe && !isUsable(session)) return call.review();
        const error = this.#expiry(call, !isForRecipe && call.madeAt + call.timeout <= patientUntil);
        this.#giveUp(call, failureOf(call.method, error, "not-run"));
      });
    };
    call.review();
  }

  /** Those behind it may go. A flush looks at every call, so one serves all that are given up together. */
  #giveUp(call: HeldCall, error: unknown): void {
    call.settle(Promise.reject(error));
    if (this.#nextFlush) return;
    this.#nextFlush = after(0, () => {
      this.#nextFlush = undefined;
      this.flush();
    });
  }

  #expiry({ timeout }: HeldCall, timedOut: boolean): RMIError {
    const { session } = this.#host;
    if (timedOut) return new RMITimeoutError(`no reply came within the timeout of ${timeout} ms`);
    return isUsable(session)
      ? new RMITimeoutError("a proxy was not bound again in time. Its recipe is slow, or is waiting for this very call")
      : new RMIIOFailureError(`no new session came within ${this.patience} ms (reconnect.holdCalls)`, {
          cause: session.failure,
        });
  }

  #transmit(call: HeldCall): void {
    const { handle, self, method, options, timeout, madeAt } = call;
    const session = handle.scope.host as Session;
    try {
      const { args, metadata } = call.values.read(session);
      const left = Math.max(0, Math.ceil(madeAt + timeout - performance.now()));
      call.settle(session.outgoing.transmit(handle, self, method, args, { ...options, metadata, timeout: left }, call));
    } catch (error) {
      call.settle(Promise.reject(failureOf(method, error, "not-run")));
    }
  }
}

export const heldCallsFeature = { name: "heldCalls", Holder } as const;
