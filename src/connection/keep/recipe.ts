import { onAbort, throwIfAborted } from "../../base/abort.js";
import { RMIIOFailureError, RMIResourceUnavailableError, guarded } from "../../base/errors.js";
import { after, type Timer } from "../../base/timers.js";
import { forCaller } from "../../calls/caller-stack.js";
import type { Endpoint } from "../endpoint.js";
import { Restorers, isUsable, type Restorer } from "../restorers.js";
import { startRetryQueue } from "../retry-queue.js";
import { isStream } from "./places.js";
import { KeptResult, discard, type ResultOwner } from "./result.js";
import { isTemporaryLimit, retryDelay, wantsRetry, type Retry } from "./retry.js";

export interface KeepOptions {
  /** Aborting ends the recipe: its proxies are released, its streams stopped, and a function that it gave is called. */
  signal?: AbortSignal;
  /** Told why a later run failed, which ends the recipe. Default: the connection's `"error"` listeners. */
  onError?: (error: unknown) => unknown;
  /**
   * Runs the function again, with back-off, after a later run or its stream has failed. Without this, only a lost
   * session and a temporary limit are retried. An error of the first run always rejects `keep`.
   */
  retry?: Retry;
  /** @internal As `signal`, but only until there is a first result. */
  firstSignal?: AbortSignal | undefined;
  /** @internal Takes each later result, with what is kept put in its places. The recipe then outlasts its proxies. */
  onResult?: (result: unknown) => void;
}

interface Caller {
  resolve(result: unknown): void;
  reject(error: unknown): void;
  /** Gives up, once the first run has had to be put off. */
  deadline?: Timer;
  /** Whether that passed during a run, which is then the last. */
  overdue?: boolean;
  stopListening?: (() => void) | undefined;
}

/** The longest delay in milliseconds after a temporary limit, or the failure of a link beyond the peer. */
const LONGEST_DELAY = 2000;
/** A stream that fails within these milliseconds of its run goes on backing off, even if it has sent items. */
const STABLE_AFTER = 10_000;

/** @internal The recipes of one connection. */
export class Recipes implements Restorer {
  static readonly #byEndpoint = new WeakMap<Endpoint, Recipes>();
  readonly all = new Set<Recipe>();
  /** Those whose proxies have yet to be bound in the latest session. */
  readonly unbound = new Set<Recipe>();
  /** The one in whose synchronous start the program is. */
  starting: Recipe | undefined;

  static of(endpoint: Endpoint): Recipes {
    const recipes = Recipes.#byEndpoint.get(endpoint) ?? new Recipes();
    Recipes.#byEndpoint.set(endpoint, recipes);
    (endpoint.restorers ??= new Restorers()).add(recipes);
    startRetryQueue(endpoint);
    return recipes;
  }

  get busy(): boolean {
    return this.unbound.size > 0;
  }

  lost(): void {
    for (const recipe of this.all) recipe.lost();
  }

  /** The connection does not wait for them, or one slow recipe would hold all the others' users up. */
  restore(): undefined {
    for (const recipe of Array.from(this.all)) recipe.refresh();
    return undefined;
  }

  wantsNewSession(): boolean {
    return Array.from(this.all).some((recipe) => !recipe.isStream);
  }

  closed(): void {
    for (const recipe of this.all) recipe.closed();
  }
}

/** @internal Resolves to the first result. */
export function startRecipe(endpoint: Endpoint, run: () => unknown, options: KeepOptions): Promise<unknown> {
  return forCaller(
    new Promise((resolve, reject) => {
      throwIfAborted(options.signal);
      throwIfAborted(options.firstSignal);
      if (endpoint.state === "closed") throw closedError(endpoint);
      new Recipe(endpoint, run, options, { resolve, reject }).start();
    }),
  );
}

function closedError({ error }: Endpoint): Error {
  return new RMIResourceUnavailableError("The connection is closed", { cause: error });
}

/** One call of `keep`. Its runs never overlap. */
class Recipe implements ResultOwner {
  readonly #endpoint: Endpoint;
  readonly #recipes: Recipes;
  readonly #result: KeptResult;
  /** Absent once it has ended. */
  #run: (() => unknown) | undefined;
  #onError: KeepOptions["onError"];
  /** Until a run has given the first result. */
  #caller: Caller | undefined;
  #running = false;
  /** Whether it must run again. */
  #stale = false;
  /** Counts the sessions that were lost, so that a run can tell whether it has stayed within one. */
  #losses = 0;
  readonly #retryOption: Retry | undefined;
  /** The errors since the last result or item, which is the `attempt` of the `retry` option. */
  #attempts = 0;
  /** The failures of any kind that the next delay depends on. */
  #failures = 0;
  #ranAt = 0;
  #streamHasFailed = false;
  #backOff: Timer | undefined;
  #stopListening: (() => void) | undefined;

  constructor(endpoint: Endpoint, run: () => unknown, options: KeepOptions, caller: Caller) {
    const { signal, firstSignal, onError, onResult } = options;
    this.#endpoint = endpoint;
    this.#result = new KeptResult(this, onResult);
    this.#recipes = Recipes.of(endpoint);
    this.#run = run;
    this.#onError = onError;
    this.#retryOption = options.retry;
    this.#caller = caller;
    this.#recipes.all.add(this);
    this.#stopListening = signal && onAbort(signal, this.#abort.bind(this));
    caller.stopListening = firstSignal && onAbort(firstSignal, this.#abort.bind(this));
  }

  start(): void {
    void this.#runOnce();
  }

  get isRunning(): boolean {
    return this.#recipes.starting === this;
  }

  get isStream(): boolean {
    return this.#result.isStream;
  }

  lost(): void {
    this.#losses++;
    this.#failures = 0;
    this.#streamHasFailed = false;
    this.#stopBackingOff();
    // A stream is asked for again only when its consumer has taken all that arrived.
    if (!this.isStream) this.#invalidate();
  }

  /** Runs it, if that is due and can be done. */
  refresh(): void {
    const isDue = this.#run && this.#stale && !this.#running && !this.#backOff;
    if (isDue && isUsable(this.#endpoint.session)) void this.#runOnce();
  }

  starved(): void {
    if (this.#stale || this.#running) return;
    this.#invalidate();
    if (this.#failures === 0) {
      this.#failures++;
      this.refresh();
    } else this.#runLater(LONGEST_DELAY);
  }

  fed(): void {
    this.#attempts = 0;
    if (!this.#streamHasFailed) this.#failures = 0;
  }

  streamFailed(error: unknown): boolean {
    if (error instanceof RMIIOFailureError) return true;
    const longest = this.#longestDelayAfter(error, false);
    if (longest && !this.#stale && !this.#running) {
      if (performance.now() - this.#ranAt > STABLE_AFTER) this.#failures = 0;
      this.#streamHasFailed = true;
      this.#stale = true;
      this.#runLater(longest);
    }
    return longest > 0;
  }

  end(): void {
    if (!this.#run) return;
    this.#run = this.#onError = undefined;
    this.#stopBackingOff();
    this.#stopListening?.();
    this.#recipes.all.delete(this);
    this.#recipes.unbound.delete(this);
  }

  closed(): void {
    const error = closedError(this.#endpoint);
    this.end();
    this.#takeCaller()?.reject(error);
    this.#result.close(error);
  }

  #abort(reason: unknown): void {
    this.end();
    this.#takeCaller()?.reject(reason);
    this.#result.dispose();
    this.#endpoint.retryQueue?.flush();
  }

  #invalidate(): void {
    this.#stale = true;
    if (!this.#caller && !this.isStream) this.#recipes.unbound.add(this);
  }

  /** The longest delay before the run that follows this error, or 0 if there is to be none. */
  #longestDelayAfter(error: unknown, isOfRun: boolean): number {
    const endpoint = this.#endpoint;
    // The limits apply to the program's own first run as to any call, unless that had to wait for a session.
    if (!this.#run || endpoint.finished || (this.#caller && !this.#caller.deadline)) return 0;
    if (isOfRun && isTemporaryLimit(error)) return LONGEST_DELAY;
    try {
      return !this.#caller && wantsRetry(this.#retryOption, error, ++this.#attempts) ? Infinity : 0;
    } catch (fault) {
      endpoint.report(fault);
      return 0;
    }
  }

  #runLater(longest: number): void {
    if (!this.#run) return;
    this.#backOff = after(retryDelay(this.#endpoint, ++this.#failures, longest), () => {
      this.#backOff = undefined;
      this.refresh();
    });
  }

  #stopBackingOff(): void {
    clearTimeout(this.#backOff);
    this.#backOff = undefined;
  }

  #takeCaller(): Caller | undefined {
    const caller = this.#caller;
    this.#caller = undefined;
    clearTimeout(caller?.deadline);
    caller?.stopListening?.();
    return caller;
  }

  async #runOnce(): Promise<void> {
    const { session } = this.#endpoint;
    // A draining session still takes calls while it waits for a callback, though it counts as lost already.
    const losses = session.over && !session.refusal(true, false) ? -1 : this.#losses;
    const holds = this.#result.countHolds();
    // Whether all that the run did was done in the session that there is now.
    const isCurrent = (): boolean => losses === this.#losses && isUsable(this.#endpoint.session);
    if (!this.#run) return;
    this.#running = true;
    this.#ranAt = performance.now();
    this.#stale = false;
    try {
      const result = await this.#enter(this.#run);
      this.#running = false;
      this.#succeeded(result, isCurrent(), holds);
    } catch (error) {
      this.#running = false;
      this.#failed(error, !isCurrent());
    }
    this.#endpoint.retryQueue?.flush();
    this.refresh();
  }

  #enter(run: () => unknown): unknown {
    const recipes = this.#recipes;
    const outer = recipes.starting;
    recipes.starting = this;
    try {
      return run();
    } finally {
      recipes.starting = outer;
    }
  }

  #succeeded(result: unknown, isCurrent: boolean, holds: Parameters<KeptResult["renew"]>[2]): void {
    if (!this.#run) return discard(result);
    // A stream fails by itself when its session goes, and a closing connection has no later one.
    const isLast = !this.#endpoint.retryQueue || this.#endpoint.finished;
    if (!isCurrent && !isStream(result) && !isLast) {
      discard(result);
      return this.#putOff(new RMIIOFailureError("The recipe lost its session, and no other came in time"));
    }
    this.#stale = false;
    this.#recipes.unbound.delete(this);
    if (!this.#result.hasStreams) this.#attempts = 0;
    if (!this.#caller) return this.#result.renew(result, this.#endpoint.session, holds);
    const kept = this.#result.adopt(result, this.#endpoint.session);
    this.#takeCaller()!.resolve(kept);
  }

  /** `error` is for a caller who still has no result when calls would have stopped waiting. */
  #putOff(error: unknown): void {
    const caller = this.#caller;
    if (caller?.overdue) return this.#giveUp(error);
    if (caller) {
      caller.deadline ??= after(this.#endpoint.retryQueue!.patience, () => {
        if (this.#running && isUsable(this.#endpoint.session)) caller.overdue = true;
        else this.#giveUp(error);
      });
    }
    this.#invalidate();
  }

  #failed(error: unknown, lostItsSession: boolean): void {
    const endpoint = this.#endpoint;
    const { retryQueue } = endpoint;
    if (!this.#run || (endpoint.finished && !this.#caller)) return;
    // The link that failed may also be a gateway's, which is dialling again.
    const isOutage = retryQueue && !endpoint.finished && (lostItsSession || error instanceof RMIIOFailureError);
    const longest = isOutage ? LONGEST_DELAY : this.#longestDelayAfter(error, true);
    if (!longest) return this.#giveUp(error);
    this.#putOff(error);
    if (!lostItsSession && isUsable(endpoint.session)) this.#runLater(longest);
  }

  #giveUp(error: unknown): void {
    const endpoint = this.#endpoint;
    const report = (reported: unknown): void => endpoint.report(reported);
    const caller = this.#takeCaller();
    const onError = this.#onError ?? report;
    this.end();
    this.#result.fail(error);
    if (caller) caller.reject(error);
    else guarded(() => onError(error), report);
  }
}
