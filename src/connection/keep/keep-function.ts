import { onAbort, throwIfAborted } from "../../base/abort.js";
import { currentContext, inContext } from "../../base/async-context.js";
import { RMIIOFailureError, RMIResourceUnavailableError, guarded } from "../../base/errors.js";
import { after, type Timer } from "../../base/timers.js";
import { forCaller } from "../../calls/caller-stack.js";
import type { Endpoint } from "../endpoint.js";
import { isUsable } from "../restorers.js";
import { ResultBinding, discard, type BindingOwner, type HoldCounts } from "./binding.js";
import { isStream } from "./places.js";
import { isTemporaryLimit, retryDelay, wantsRetry, type Retry } from "./retry.js";
import { KeepScheduler, type Scheduled } from "./scheduler.js";

export interface KeepOptions {
  /** Aborting ends the keeping: its proxies are released, its streams are stopped, and its unsubscribe is called. */
  signal?: AbortSignal;
  /** Is called with the error of a later run that ends the keeping. Default: the connection's `"error"` listeners. */
  onError?: (error: unknown) => unknown;
  /**
   * Runs the function again, with back-off, after a later run or its stream has failed. Without this, only a lost
   * session and a temporary limit are retried. An error of the first run always rejects `keep`.
   */
  retry?: Retry;
  /** @internal Like `signal`, but only until there is a first result. */
  firstSignal?: AbortSignal | undefined;
  /** @internal Is called with each later result, which has the kept proxies in it. The keeping then outlasts its proxies. */
  onResult?: (result: unknown) => void;
}

/** The caller of `keep`, while it waits for the first result. */
interface Caller {
  resolve(result: unknown): void;
  reject(error: unknown): void;
  /** Set when the first run has to wait for a session: the time at which it gives up, and the timer for that. */
  expires: number;
  timer?: Timer;
  /** Whether that time passed during a run, which is then the last. */
  overdue?: boolean;
  stopListening?: (() => void) | undefined;
}

/** The longest delay in milliseconds after a temporary limit, or the failure of a link beyond the peer. */
const LONGEST_DELAY = 2000;
/** A stream that fails within these milliseconds of its run goes on backing off, even if it has sent items. */
const STABLE_AFTER = 10_000;

/** @internal Resolves to the first result. */
export function startKeeping(endpoint: Endpoint, run: () => unknown, options: KeepOptions): Promise<unknown> {
  return forCaller(
    new Promise((resolve, reject) => {
      throwIfAborted(options.signal);
      throwIfAborted(options.firstSignal);
      if (endpoint.state === "closed") throw closedError(endpoint);
      new KeepFunction(endpoint, run, options, { resolve, reject, expires: Infinity }).run();
    }),
  );
}

function closedError({ error }: Endpoint): Error {
  return new RMIResourceUnavailableError("The connection is closed", { cause: error });
}

/** The state of one call of `keep`. Its runs never overlap. */
class KeepFunction implements BindingOwner, Scheduled {
  readonly rank: number;
  readonly #endpoint: Endpoint;
  readonly #scheduler: KeepScheduler;
  readonly #binding: ResultBinding;
  /** The program's function and hooks. They are absent once the keeping has ended. */
  #function: (() => unknown) | undefined;
  #onError: KeepOptions["onError"];
  #retry: Retry | undefined;
  /** Present until a run has returned the first result. */
  #caller: Caller | undefined;
  #running = false;
  /** Whether it must run again. */
  #stale = false;
  /** Counts the sessions that were lost, so that a run can tell whether it has stayed within one. */
  #losses = 0;
  /** The errors since the last result or item, which is the `attempt` of the `retry` option. */
  #attempts = 0;
  /** The failures of any kind in this session, on which the next delay depends. */
  #failures = 0;
  #ranAt = 0;
  #streamHasFailed = false;
  #backOff: Timer | undefined;
  #stopListening: (() => void) | undefined;

  constructor(endpoint: Endpoint, run: () => unknown, options: KeepOptions, caller: Caller) {
    const { signal, firstSignal, onError, onResult, retry } = options;
    this.#endpoint = endpoint;
    this.#binding = new ResultBinding(this, onResult);
    this.#scheduler = KeepScheduler.of(endpoint);
    this.rank = this.#scheduler.nextRank();
    // Later runs belong to the caller of `keep` too, and not to whoever opened the connection.
    const context = currentContext();
    this.#function = () => inContext(context, run);
    this.#onError = onError;
    this.#retry = retry;
    this.#caller = caller;
    this.#scheduler.add(this);
    this.#stopListening = signal && onAbort(signal, this.#abort.bind(this));
    caller.stopListening = firstSignal && onAbort(firstSignal, this.#abort.bind(this));
  }

  get isRunning(): boolean {
    return this.#scheduler.starting === this;
  }

  get isStream(): boolean {
    return this.#binding.isStream;
  }

  get isRetrying(): boolean {
    return this.#failures > 1;
  }

  run(): void {
    void this.#runOnce();
  }

  lost(): void {
    this.#losses++;
    this.#failures = 0;
    this.#streamHasFailed = false;
    this.#stopBackingOff();
    // A stream is opened again only when its consumer has taken all that arrived.
    if (!this.isStream) this.#invalidate();
    this.#scheduleIfStale();
  }

  sessionReady(): void {
    if (this.isStream && !this.#running) this.#binding.leaveDrainingSession();
  }

  needsSource(): void {
    if (this.#stale || this.#running) return;
    this.#invalidate();
    if (this.#failures > 0) return this.#runLater(LONGEST_DELAY);
    this.#failures++;
    this.#scheduleIfStale();
  }

  itemArrived(): void {
    this.#attempts = 0;
    if (!this.#streamHasFailed) this.#failures = 0;
  }

  streamFailed(error: unknown): boolean {
    if (error instanceof RMIIOFailureError) return true;
    if (!this.#wantsRetry(error)) return false;
    if (!this.#stale && !this.#running) {
      if (performance.now() - this.#ranAt > STABLE_AFTER) this.#failures = 0;
      this.#stale = this.#streamHasFailed = true;
      this.#runLater(Infinity);
    }
    return true;
  }

  end(): void {
    if (!this.#function) return;
    this.#function = this.#onError = this.#retry = undefined;
    this.#stopBackingOff();
    this.#stopListening?.();
    this.#scheduler.delete(this);
  }

  closed(): void {
    const error = closedError(this.#endpoint);
    this.end();
    this.#takeCaller()?.reject(error);
    this.#binding.close(error);
  }

  #abort(reason: unknown): void {
    this.end();
    this.#takeCaller()?.reject(reason);
    this.#binding.dispose();
    this.#scheduler.flush();
  }

  #invalidate(): void {
    this.#stale = true;
    if (this.#function && !this.#caller && !this.isStream) this.#scheduler.unbound.add(this);
  }

  /** Returns whether it has asked for a run. */
  #scheduleIfStale(): boolean {
    const isDue = this.#function !== undefined && this.#stale && !this.#running && !this.#backOff;
    if (isDue) this.#scheduler.schedule(this);
    return isDue;
  }

  #wantsRetry(error: unknown): boolean {
    try {
      return !this.#caller && !this.#endpoint.finished && wantsRetry(this.#retry, error, ++this.#attempts);
    } catch (fault) {
      this.#endpoint.report(fault);
      return false;
    }
  }

  #runLater(longest: number): void {
    if (!this.#function) return;
    this.#backOff = after(retryDelay(this.#endpoint, ++this.#failures, longest), () => {
      this.#backOff = undefined;
      this.#scheduleIfStale();
    });
  }

  #stopBackingOff(): void {
    clearTimeout(this.#backOff);
    this.#backOff = undefined;
  }

  #takeCaller(): Caller | undefined {
    const caller = this.#caller;
    if (!caller) return undefined;
    this.#caller = undefined;
    clearTimeout(caller.timer);
    caller.stopListening?.();
    this.#scheduler.callers.delete(caller);
    return caller;
  }

  async #runOnce(): Promise<void> {
    const { session } = this.#endpoint;
    // A draining session still takes calls while it waits for a callback, though it counts as lost already.
    const losses = session.over && !session.refusal(true, false) ? -1 : this.#losses;
    const holds = this.#binding.countHolds();
    // Whether all that the run did was done in the present session.
    const isCurrent = (): boolean => losses === this.#losses && isUsable(this.#endpoint.session);
    if (!this.#function) return;
    const run = this.#scheduler.begin(this);
    this.#running = true;
    this.#stale = false;
    this.#ranAt = run.startedAt;
    try {
      const result = await this.#scheduler.enter(this, this.#function);
      this.#running = false;
      this.#scheduler.end(run, true);
      this.#succeeded(result, isCurrent(), holds);
    } catch (error) {
      this.#running = false;
      this.#scheduler.end(run, false);
      this.#failed(error, !isCurrent());
    }
    if (!this.#scheduleIfStale()) this.#scheduler.flush();
  }

  #succeeded(result: unknown, isCurrent: boolean, holds: HoldCounts): void {
    const { session, retryQueue, finished } = this.#endpoint;
    if (!this.#function) return discard(result);
    // A stream fails by itself when its session ends, and a closing connection has no later session.
    if (!isCurrent && !isStream(result) && retryQueue && !finished) {
      discard(result);
      return this.#postpone(new RMIIOFailureError("keep() lost its session, and no new session came in time"));
    }
    this.#stale = false;
    this.#scheduler.unbound.delete(this);
    if (!this.#binding.hasStreams) this.#attempts = 0;
    if (!this.#caller) return this.#binding.renew(result, session, holds);
    const kept = this.#binding.adopt(result, session);
    this.#takeCaller()!.resolve(kept);
  }

  /** Asks for another run. `error` is for a caller who still has no result when held calls would have expired. */
  #postpone(error: unknown): void {
    const caller = this.#caller;
    if (caller?.overdue) return this.#giveUp(error);
    if (caller && !caller.timer) {
      const retryQueue = this.#endpoint.retryQueue!;
      const { patience } = retryQueue;
      caller.expires = performance.now() + patience;
      caller.timer = after(patience, () => {
        if (isUsable(this.#endpoint.session) && !this.#backOff) caller.overdue = true;
        else this.#giveUp(error);
      });
      this.#scheduler.callers.add(caller);
      retryQueue.connectSooner();
    }
    this.#invalidate();
  }

  #failed(error: unknown, lostItsSession: boolean): void {
    const { retryQueue, finished, session } = this.#endpoint;
    const caller = this.#caller;
    if (!this.#function || (finished && !caller)) return;
    // The link that failed may also be a gateway's, which is connecting again.
    const isOutage = retryQueue && !finished && (lostItsSession || error instanceof RMIIOFailureError);
    // The limits apply to the first run as to any call of the program's, unless it had to wait for a session.
    const isRefused = !finished && (!caller || caller.timer) && isTemporaryLimit(error);
    if (!isOutage && !isRefused && !this.#wantsRetry(error)) return this.#giveUp(error);
    this.#postpone(error);
    if (!lostItsSession && isUsable(session)) this.#runLater(isOutage || isRefused ? LONGEST_DELAY : Infinity);
  }

  #giveUp(error: unknown): void {
    const endpoint = this.#endpoint;
    const report = (reported: unknown): void => endpoint.report(reported);
    const caller = this.#takeCaller();
    const onError = this.#onError ?? report;
    this.end();
    this.#binding.fail(error);
    if (caller) caller.reject(error);
    else guarded(() => onError(error), report);
  }
}
