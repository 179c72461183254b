import { RMIConfigurationError, type RMIError } from "../../base/errors.js";
import { handleOf, type Call, type Handle, type MethodKey } from "../../objects/references.js";
import type { Endpoint } from "../endpoint.js";
import { Restorers, isUsable, type Restorer } from "../restorers.js";
import type { HeldCall } from "../retry-call.js";
import { startRetryQueue, type RunScheduler } from "../retry-queue.js";
import { ResultBinding } from "./binding.js";

/** What the scheduler needs of a keep function. */
export interface Scheduled {
  /** Its position in the order of creation. A function can use only the results of those with a lower rank. */
  readonly rank: number;
  readonly isStream: boolean;
  /** Whether it has failed more than once in this session. */
  readonly isRetrying: boolean;
  run(): void;
  /** The session is lost, or is only finishing its calls. */
  lost(): void;
  sessionReady(): void;
  closed(): void;
}

/** One run of a keep function. */
export interface Run {
  readonly owner: Scheduled;
  readonly startedAt: number;
  /** The count of calls, and the connection's count of received bytes, when it started. */
  readonly calls: number;
  readonly bytes: number;
}

/** What is known of a keep function from its earlier runs. */
interface History {
  /** About how many bytes its last run received. */
  bytes: number;
  /** The methods that were called during its first run, other than in the synchronous start of a keep function. */
  readonly methods: ReadonlySet<MethodKey>;
  /** The same for each kept proxy that was used in that time without having been fetched again. */
  readonly borrowed: WeakMap<Handle, ReadonlySet<MethodKey>>;
}

/** For each method, the count of calls at its last call. */
type LastCalls = Map<MethodKey, number>;

function calledAfter(lastCalls: LastCalls, calls: number): Set<MethodKey> {
  return new Set([...lastCalls].filter(([, count]) => count > calls).map(([method]) => method));
}

/** The longest that held calls wait, in milliseconds, for a running keep function to make its first call. */
const FIRST_CALL_PATIENCE = 1000;
/** A run stops counting against the buffer after these milliseconds, so that a slow one does not block the others. */
const RESULT_PATIENCE = 1000;

/** Whether a rebinder of the proxy that comes before that rank has yet to answer in this session. */
function isAwaited(handle: Handle, rank: number): boolean {
  return handle.lasting && [...(handle.rebinders ?? [])].some((by) => by.delays?.(handle, rank));
}

function isConfirmed({ needs }: HeldCall, rank: number): boolean {
  return !needs.some((handle) => isAwaited(handle, rank));
}

/**
 * @internal The keep functions of one connection. It starts their later runs as the session has capacity for them.
 *
 * The calls in the synchronous start of a run are known to be that run's. A page has no async context, so the owner of a
 * call that follows an `await` can only be guessed, from the methods that were called during each function's first run.
 */
export class KeepScheduler implements Restorer, RunScheduler {
  static readonly #byEndpoint = new WeakMap<Endpoint, KeepScheduler>();
  /** Every function, in the order of their ranks. One has a history once it has returned a result. */
  readonly all = new Map<Scheduled, History | undefined>();
  /** The functions whose proxies have yet to be bound in the latest session. */
  readonly unbound = new Set<Scheduled>();
  /** The function whose synchronous start is executing. */
  starting: Scheduled | undefined;
  readonly callers = new Set<{ readonly expires: number }>();
  readonly #endpoint: Endpoint;
  /** The functions that wait for a session or for capacity. */
  readonly #due = new Set<Scheduled>();
  /** The runs that this has started and that have not ended, oldest first, and those of them that have made no call. */
  readonly #runs = new Map<Scheduled, Run>();
  readonly #silent = new Set<Scheduled>();
  /** From the loss of a session until the next is ready. */
  #isBetweenSessions = false;
  #firstCallsDueAt = 0;
  /** What the last flush has found: whether a first call waits, and the proxies whose held calls therefore wait too. */
  #isFirstCallWaiting = false;
  readonly #heldBack = new Set<Handle>();
  #lastRank = 0;
  #bytesAtLastEnd = 0;
  /** These two are filled only while there are first runs. */
  readonly #lastCalls: LastCalls = new Map();
  readonly #lastCallsWith = new Map<Handle, LastCalls>();
  #calls = 0;
  #firstRuns = 0;

  static of(endpoint: Endpoint): KeepScheduler {
    const scheduler = KeepScheduler.#byEndpoint.get(endpoint) ?? new KeepScheduler(endpoint);
    KeepScheduler.#byEndpoint.set(endpoint, scheduler);
    return scheduler;
  }

  private constructor(endpoint: Endpoint) {
    this.#endpoint = endpoint;
    (endpoint.restorers ??= new Restorers()).add(this);
    startRetryQueue(endpoint);
    if (endpoint.retryQueue) endpoint.retryQueue.scheduler = this;
  }

  nextRank(): number {
    return ++this.#lastRank;
  }

  add(owner: Scheduled): void {
    this.all.set(owner, undefined);
    this.#firstRuns++;
  }

  delete(owner: Scheduled): void {
    if (!this.all.get(owner)) this.#firstRunEnded();
    for (const set of [this.all, this.#due, this.#runs, this.#silent, this.unbound]) set.delete(owner);
  }

  /** Runs the function when there is a session with capacity for it. */
  schedule(owner: Scheduled): void {
    this.#due.add(owner);
    if (!this.#isBetweenSessions) this.flush();
  }

  /** Sends the calls and starts the runs that need wait no longer. */
  flush(): void {
    const { retryQueue } = this.#endpoint;
    if (retryQueue) retryQueue.flush();
    else this.#startRuns();
  }

  begin(owner: Scheduled): Run {
    const bytes = this.#endpoint.traffic.bytesReceived;
    return this.#runs.get(owner) ?? { owner, startedAt: performance.now(), calls: this.#calls, bytes };
  }

  /** Calls `start` as the synchronous start of a run. */
  enter(owner: Scheduled, start: () => unknown): unknown {
    const outer = this.starting;
    this.starting = owner;
    try {
      return start();
    } catch (error) {
      return Promise.reject(error);
    } finally {
      this.starting = outer;
    }
  }

  end({ owner, calls, bytes }: Run, hasResult: boolean): void {
    // Runs overlap, so the bytes that have come since the last one ended are taken to be this one's.
    const { bytesReceived } = this.#endpoint.traffic;
    const received = bytesReceived - Math.max(bytes, this.#bytesAtLastEnd);
    this.#bytesAtLastEnd = bytesReceived;
    this.#silent.delete(owner);
    // The first calls of other functions may have been waiting for this result.
    if (this.#runs.delete(owner) && hasResult) this.#firstCallsDueAt = performance.now() + FIRST_CALL_PATIENCE;
    if (!hasResult || !this.all.has(owner)) return;
    const history = this.all.get(owner);
    if (history) return void (history.bytes = received);
    const borrowed = new WeakMap([...this.#lastCallsWith].map(([handle, last]) => [handle, calledAfter(last, calls)]));
    this.all.set(owner, { bytes: received, methods: calledAfter(this.#lastCalls, calls), borrowed });
    this.#firstRunEnded();
  }

  // As a restorer.

  get busy(): boolean {
    return this.unbound.size + this.#due.size + this.#runs.size > 0;
  }

  lost(): void {
    this.#isBetweenSessions = true;
    this.#silent.clear();
    for (const owner of this.all.keys()) owner.lost();
  }

  /** The connection does not wait for the runs, or one slow function would delay the users of all the others. */
  restore(): undefined {
    for (const owner of Array.from(this.all.keys())) {
      owner.sessionReady();
      // This puts them in the order of their ranks.
      if (this.#due.delete(owner)) this.#due.add(owner);
    }
    this.#isBetweenSessions = false;
    this.flush();
    return undefined;
  }

  wantsNewSession(): boolean {
    return Array.from(this.all.keys()).some((owner) => !owner.isStream);
  }

  closed(): void {
    for (const owner of this.all.keys()) owner.closed();
  }

  // For the retry queue.

  keeps({ rebinders }: Handle): boolean {
    return [...(rebinders ?? [])].some(({ holdsCalls }) => holdsCalls);
  }

  noteCall(call: Call): number | undefined {
    const { self, method } = call;
    if (this.starting) {
      this.#silent.delete(this.starting);
      return this.starting.rank;
    }
    // This call fetches a context variable again, which keep functions may be waiting for.
    if (this.#endpoint.restorers?.has(self as Restorer)) return 0;
    if (this.#firstRuns > 0) this.#remember(call);
    if (this.#silent.size === 0 || performance.now() > this.#firstCallsDueAt) return undefined;
    for (const owner of this.#silent) {
      // The owner is only a guess, so the call gets the rank that waits for all keep functions to confirm its proxies.
      if (this.all.get(owner)?.methods.has(method) && this.#silent.delete(owner)) return Infinity;
    }
    return undefined;
  }

  /** A held call leaves after the first calls of the keep functions, so that a subscription sees what it causes. */
  delays(held: HeldCall, isBound: boolean): boolean {
    const isReady = isBound && (isConfirmed(held, held.rank ?? Infinity) || isConfirmed(held, this.#guessRank(held)));
    if (held.rank !== undefined) {
      this.#isFirstCallWaiting ||= !isReady;
      return !isReady;
    }
    const { session, retryQueue } = this.#endpoint;
    const now = performance.now();
    const awaitsFirstCall = now <= this.#firstCallsDueAt && (this.#isFirstCallWaiting || this.#silent.size > 0);
    if (held.madeIn !== session && (this.#hasDueRuns || awaitsFirstCall)) {
      this.#heldBack.add(held.call.handle);
      retryQueue!.pacedAt = now;
    }
    // Later calls on the same proxy must not overtake it.
    return !isReady || this.#heldBack.has(held.call.handle);
  }

  refusal(unbound: Handle[]): RMIError | undefined {
    const isOwn = ({ rebinders }: Handle): boolean => [...rebinders!].every(({ isRunning }) => isRunning);
    return unbound.some(isOwn) ? new RMIConfigurationError("a keep function cannot use its own result") : undefined;
  }

  flushWith(sendWaiting: () => void): boolean {
    const { session, retryQueue, finished } = this.#endpoint;
    const pass = (): void => {
      this.#isFirstCallWaiting = false;
      this.#heldBack.clear();
      sendWaiting();
    };
    // The calls that wait already get the capacity before more functions do.
    pass();
    if (this.#due.size === 0 || this.#isBetweenSessions || finished || !isUsable(session)) return false;
    this.#startRuns();
    if (this.#due.size > 0) retryQueue!.pacedAt = performance.now();
    else pass();
    return this.#due.size > 0;
  }

  get #hasDueRuns(): boolean {
    return this.#isBetweenSessions || this.#due.size > 0;
  }

  #startRuns(): void {
    const { session, retryQueue, traffic } = this.#endpoint;
    const startedAt = performance.now();
    const bytesOf = (owner: Scheduled): number => this.all.get(owner)?.bytes ?? 0;
    let expected = 0;
    for (const run of this.#runs.values())
      if (startedAt - run.startedAt < RESULT_PATIENCE) expected += bytesOf(run.owner);
    for (const owner of this.#due) {
      // The peer fails results that do not fit in its buffer.
      const isTooMuch = expected > 0 && expected + bytesOf(owner) > session.sendLimits.maxBufferedBytes;
      if (!isUsable(session) || (retryQueue && (retryQueue.isFull || isTooMuch))) return;
      expected += bytesOf(owner);
      this.#due.delete(owner);
      this.#runs.set(owner, { owner, startedAt, calls: this.#calls, bytes: traffic.bytesReceived });
      this.#silent.add(owner);
      if (!owner.isRetrying) this.#firstCallsDueAt = startedAt + FIRST_CALL_PATIENCE;
      owner.run();
    }
  }

  #remember({ handle: target, method, args }: Call): void {
    this.#lastCalls.set(method, ++this.#calls);
    for (const handle of [target, ...args.map(handleOf)]) {
      if (!handle || !ResultBinding.isAccountedFor(handle)) continue;
      this.#lastCallsWith.set(handle, (this.#lastCallsWith.get(handle) ?? new Map()).set(method, this.#calls));
    }
  }

  /**
   * The rank of the keep function that is probably waiting for that call, or Infinity. A function can have a proxy only
   * if it has just fetched it, or if it borrows it from another function's result, as it did in its first run.
   */
  #guessRank({ call: { method, options }, needs }: HeldCall): number {
    const { session, retryQueue } = this.#endpoint;
    // A wrong guess could send a call to the wrong object, so there is none while a run may be waiting for a reply.
    if (session.outgoing.size > 0 || retryQueue!.isFull) return Infinity;
    for (const { owner, startedAt } of this.#runs.values()) {
      const history = this.all.get(owner);
      const mayHave = (handle: Handle): boolean | undefined =>
        !isAwaited(handle, Infinity) ||
        !ResultBinding.isAccountedFor(handle) ||
        history!.borrowed.get(handle)?.has(method);
      if (startedAt <= options.since! && history?.methods.has(method) && needs.every(mayHave)) return owner.rank;
    }
    return Infinity;
  }

  #firstRunEnded(): void {
    if (--this.#firstRuns > 0) return;
    this.#lastCalls.clear();
    this.#lastCallsWith.clear();
  }
}
