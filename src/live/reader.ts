// Decides when a live value is read, and runs the program's functions in the async context in which it was created.
import { connectionOf, detachFromCall, isSessionOver } from "../addons.js";
import { onAbort } from "../base/abort.js";
import { ContextQueue } from "../base/context-queue.js";
import { RMIIOFailureError, guarded, ignore } from "../base/errors.js";
import { isThenable } from "../base/kinds.js";
import { after, every, type Timer } from "../base/timers.js";
import type { EventSource, LiveSettings } from "./options.js";

/** The method by which a topic reports that it has reached its broker, and so may have missed events. */
const ON_BROKER_CONNECT = Symbol.for("farcall.onBrokerConnect");

type BrokerTopic = { [ON_BROKER_CONNECT]?(listener: () => void): () => void };

/** Subscribes to a source and to its reconnections. Returns the function that undoes both. */
export function listenTo<Event>(
  source: EventSource<Event>,
  onEvent: (event: Event) => void,
  onConnect: () => void,
  onError: (error: unknown) => void,
): () => void {
  const subscription = source.subscribe(onEvent);
  // A remote topic is subscribed only when its reply comes.
  if (isThenable(subscription)) subscription.then(onConnect, onError);
  const stopWatching = (source as BrokerTopic)[ON_BROKER_CONNECT]?.(onConnect);
  // A remote source forgets its subscribers with their session.
  const stopWatchingSession = connectionOf(source)?.on("state", () => {
    if (isSessionOver(source)) onError(new RMIIOFailureError("The session of the live value's source was lost"));
  });
  const unsubscribe = (handle: unknown): unknown =>
    typeof handle === "function" ? handle() : (handle as { unsubscribe?(): unknown } | undefined)?.unsubscribe?.();
  return () => {
    stopWatching?.();
    stopWatchingSession?.();
    guarded(() => (isThenable(subscription) ? subscription.then(unsubscribe) : unsubscribe(subscription)), ignore);
  };
}

export interface ReadResults {
  /** It may throw, which counts as a failed read. */
  succeeded(value: unknown): void;
  failed(error: unknown): void;
}

export class Reader {
  readonly #settings: LiveSettings;
  readonly #results: ReadResults;
  readonly #context = detachFromCall(() => new ContextQueue());
  /** What `stop` must undo. Absent while there are no followers. */
  #cleanUps: (() => void)[] | undefined;
  /** Whether every source has been subscribed to. After a failure, the next read tries again. */
  #subscribed = false;
  /** Present while a read is due: those who wait for its end. */
  #due: Set<() => void> | undefined;
  /** From the scheduling of a read until its end. */
  #busy = false;
  /** Counts the failures of sources and of `when`. A read that was running must not hide one. */
  #failures = 0;
  #notBefore = 0;
  #throttleTimer: Timer | undefined;

  constructor(settings: LiveSettings, results: ReadResults) {
    this.#settings = settings;
    this.#results = results;
  }

  /** The sources are subscribed to just before the first read. */
  start(): void {
    this.#cleanUps ??= [];
  }

  stop(): void {
    this.#unsubscribe();
    this.#cleanUps = undefined;
    if (!this.#throttleTimer) return;
    clearTimeout(this.#throttleTimer);
    this.#enqueue();
  }

  /** Makes a read due. All the requests until its start are merged. */
  readonly request = (): void => {
    if (!this.#cleanUps) return;
    this.#due ??= new Set();
    if (!this.#busy) this.#schedule();
  };

  /**
   * Resolves at the end of a read that starts after this call. A caller who only joins the work of others may give up
   * by its signal. One who causes the read must wait, so that the limits on pending calls also limit running reads.
   */
  read(signal: AbortSignal | undefined): Promise<void> {
    const mayGiveUp = this.#busy;
    this.request();
    const waiters = this.#due!;
    return new Promise((resolve, reject) => {
      const done = (): void => (stopListening?.(), resolve());
      const giveUp = (reason: unknown): void => (waiters.delete(done), reject(reason));
      const stopListening = mayGiveUp && signal ? onAbort(signal, giveUp) : undefined;
      waiters.add(done);
    });
  }

  #schedule(): void {
    this.#busy = true;
    const delay = this.#cleanUps ? this.#notBefore - performance.now() : 0;
    if (delay > 0) this.#throttleTimer = after(delay, () => this.#schedule());
    else this.#enqueue();
  }

  #enqueue(): void {
    this.#throttleTimer = undefined;
    this.#context.run(() => void this.#run());
  }

  async #run(): Promise<void> {
    const period = this.#cleanUps;
    let waiters: Set<() => void> | undefined;
    try {
      try {
        if (period && !this.#subscribed) this.#subscribe(period);
      } finally {
        // This comes second because some sources call a new listener at once, which needs no further read.
        waiters = this.#due;
        this.#due = undefined;
      }
      if (period) {
        this.#notBefore = performance.now() + this.#settings.throttle;
        const { read } = this.#settings;
        const failures = this.#failures;
        const result = read();
        // A result that is there is copied at once, before the program can change it.
        const value = isThenable(result) ? await result : result;
        if (period === this.#cleanUps && failures === this.#failures) this.#results.succeeded(value);
      }
    } catch (error) {
      if (period === this.#cleanUps) this.#results.failed(error);
    }
    this.#busy = false;
    for (const done of waiters ?? []) done();
    if (this.#due) this.#schedule();
  }

  #subscribe(cleanUps: (() => void)[]): void {
    const { sources, when, refreshEvery } = this.#settings;
    const fail = (error: unknown): void => {
      if (cleanUps !== this.#cleanUps) return;
      this.#failures++;
      this.#results.failed(error);
    };
    const filter = async (event: unknown): Promise<void> => {
      const passes = when!(event);
      if (isThenable(passes) ? await passes : passes) this.request();
    };
    const onEvent = when ? (event: unknown) => this.#context.run(() => void filter(event).catch(fail)) : this.request;
    const onError = (error: unknown): void => {
      if (cleanUps === this.#cleanUps) this.#subscribed = false;
      fail(error);
    };
    this.#unsubscribe();
    for (const source of sources) cleanUps.push(listenTo(source, onEvent, this.request, onError));
    if (refreshEvery < Infinity) {
      const timer = every(refreshEvery, this.request);
      cleanUps.push(() => clearInterval(timer));
    }
    this.#subscribed = true;
  }

  #unsubscribe(): void {
    this.#subscribed = false;
    for (const cleanUp of this.#cleanUps?.splice(0) ?? []) cleanUp();
  }
}
