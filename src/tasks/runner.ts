import { setImmediate } from "node:timers/promises";
import { RMIConfigurationError, RMIResourceUnavailableError, quote } from "../base/errors.js";
import { isThenable } from "../base/kinds.js";
import { ASYNC_DISPOSE } from "../base/platform.js";
import { warnOfUnknownOptions, type OptionNames } from "../base/unknown-options.js";
import { ResultCache, keyInput, type Product } from "./cache.js";
import { joinCluster, type Cluster } from "./cluster.js";
import { check } from "./configuration.js";
import { selectionFailure, type Placement } from "./environment.js";
import { Flights, abortable, type Run } from "./flights.js";
import { resolveRunnerOptions, type Settings, type TaskRunnerOptions } from "./options.js";
import { Context, checkTask, type RunOptions, type Task, type TaskContext } from "./task.js";
import { Lease, TokenPool } from "./tokens.js";

/** What an inner task takes over from the tasks around it. */
interface Enclosure {
  /** Why it may not wait for another task, if it may not. */
  readonly restriction?: string;
  /** It is part of a task that has had its turn for tokens, so it does not queue behind those that have not. */
  readonly urgent?: boolean;
}

const OUTERMOST: Enclosure = {};
const NOBODY: Run["callers"] = [];

function valueOf({ value }: Product): unknown {
  return value;
}

function restrictionOf({ name, configuration }: Task): string | undefined {
  const fields = ["short", "computationTokens", "remoteDispatchable", "innerTasksComputational"] as const;
  const field = fields.find((each) => configuration[each]);
  return field && `${quote(name)} has ${field}`;
}

function either(a: AbortSignal | undefined, b: AbortSignal | undefined): AbortSignal | undefined {
  return a && b && a !== b ? AbortSignal.any([a, b]) : (a ?? b);
}

/** Runs tasks where their configuration says: in this process, or with `nats` on any runner that serves them. */
export class TaskRunner {
  readonly #settings: Settings;
  readonly #nats: TaskRunnerOptions["nats"];
  readonly #pool: TokenPool;
  readonly #cache: ResultCache;
  readonly #flights = new Flights();
  readonly #unfinished = new Set<Promise<unknown>>();
  readonly #starting = new Set<Promise<void>>();
  #cluster: Promise<Cluster> | undefined;
  #closed: Promise<void> | undefined;

  constructor(options: TaskRunnerOptions = {}) {
    const { tokens, cacheBytes } = (this.#settings = resolveRunnerOptions(options));
    this.#nats = options.nats;
    this.#pool = new TokenPool(tokens);
    const shared = options.nats && cacheBytes !== false;
    this.#cache = new ResultCache(cacheBytes || 0, shared ? async () => (await this.#join()).store : undefined);
  }

  /** Vue does not wrap an object that has a tag. Its wrapper would lack the private fields. */
  get [Symbol.toStringTag](): string {
    return "RMI";
  }

  /** Resolves to the task's result, or rejects with what it throws. */
  run<Input, Result>(task: Task<Input, Result>, input: Input, options?: RunOptions): Promise<Result>;
  run<Result>(task: Task<void, Result>): Promise<Result>;
  run(task: Task, input?: unknown, options?: RunOptions): Promise<unknown> {
    warnOfUnknownOptions(options, { signal: 0 } satisfies OptionNames<RunOptions>);
    try {
      this.#checkOpen();
      return abortable(this.#track(this.#run(task, input, options?.signal)), options?.signal);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Takes runs of these tasks from any runner in the namespace, until `close`. Resolves once it is on offer. */
  async serve(tasks: Iterable<Task>): Promise<void> {
    this.#checkOpen();
    check(this.#nats, "serve needs a runner with the nats option");
    check(Symbol.iterator in Object(tasks), "serve takes a list of tasks, such as [task]");
    const served = [...tasks];
    for (const task of served) {
      checkTask(task);
      check(
        task.configuration.remoteDispatchable,
        `The task ${quote(task.name)} needs remoteDispatchable to be served`,
      );
    }
    const perform = (task: Task, input: unknown, signal: AbortSignal): Promise<unknown> =>
      this.#track(this.#runHere(task, input, { signal, callers: NOBODY }, OUTERMOST));
    const starting = this.#join().then(({ worker }) => worker.serve(served, perform));
    this.#starting.add(starting);
    await starting.finally(() => this.#starting.delete(starting));
  }

  /** Refuses new runs, and resolves when those under way have ended. The NATS connection stays open. */
  close(): Promise<void> {
    return (this.#closed ??= this.#close());
  }

  [ASYNC_DISPOSE](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    // Serving ends only after this runner's own runs, for which it may be the only worker.
    const cluster = await this.#idle().then(() => this.#cluster?.catch(() => undefined));
    await cluster?.worker.close();
    // Only now, because that is what ends their trying.
    await Promise.allSettled(this.#starting);
    await this.#idle();
    await cluster?.coordinator.close();
  }

  async #idle(): Promise<void> {
    // A set's iterator also visits what is added meanwhile.
    for (const work of this.#unfinished) await work.catch(() => undefined);
  }

  #checkOpen(): void {
    if (this.#closed) throw new RMIResourceUnavailableError("The task runner is closed");
  }

  #track<T>(work: Promise<T>): Promise<T> {
    const forget = (): void => void this.#unfinished.delete(work);
    this.#unfinished.add(work);
    work.then(forget, forget);
    return work;
  }

  #join(): Promise<Cluster> {
    return (this.#cluster ??= joinCluster(this.#nats as never, this.#settings));
  }

  #run(task: Task, input: unknown, signal: AbortSignal | undefined, caller?: Run): Promise<unknown> {
    checkTask(task);
    signal?.throwIfAborted();
    const alone: Run = { signal, callers: caller ? [{ run: caller }] : NOBODY };
    const keyed = keyInput(task, input);
    const { environmentSelector, remoteDispatchable } = task.configuration;
    // With nothing to decide, no frames are left suspended: the collector would copy them for each run in the queue.
    if (!keyed && !environmentSelector && !remoteDispatchable) return this.#execute(task, input, alone, OUTERMOST);
    if (!keyed) return this.#place(task, input, undefined, alone).then(valueOf);
    const start = (run: Run): Promise<Product> => this.#track(this.#place(task, keyed.input, keyed.key, run));
    // A result that holds references, a stream for one, cannot be copied: the other receivers each get a run.
    return this.#flights
      .join(task.name, keyed.key, caller, signal, start)
      .then((product) => (product ? product.value : start(alone).then(valueOf)));
  }

  async #place(task: Task, input: unknown, key: string | undefined, run: Run): Promise<Product> {
    const here = this.#settings.site;
    for (;;) {
      const survey = this.#survey(task, true);
      // In an outage a survey takes long, and `close` waits for this.
      const { suitable, offered } = isThenable(survey) ? await abortable(survey, run.signal) : survey;
      if (suitable.length === 0) throw selectionFailure(task.name, offered);
      if (suitable.at(-1) === here) return this.#produce(task, input, key, run, OUTERMOST);

      const found = key && (await this.#cache.find(key, suitable));
      if (found) return found;
      const workers = suitable.filter((site) => site !== here);
      const done = await (await this.#join()).coordinator.dispatch(task, input, workers, run.signal);
      // The worker has put it in the shared cache. With no result, the workers all left before one started it.
      if (done) return key ? this.#cache.keep(key, done.site, done.value) : done;
    }
  }

  /** It answers at once if it can, so that a short task starts within the call to `run`. */
  #survey(task: Task, mayLeave: boolean): Placement | Promise<Placement> {
    const { environmentSelector: selector, remoteDispatchable, prefersLocalEnvironment } = task.configuration;
    const here = this.#settings.site;
    const decide = (suitsHere: boolean): Placement | Promise<Placement> => {
      const local = { suitable: suitsHere ? [here] : [], offered: [here] };
      const stays = selector === "local" || (suitsHere && prefersLocalEnvironment);
      if (stays || !mayLeave || !remoteDispatchable || !this.#nats) return local;
      return this.#join()
        .then(({ coordinator }) => coordinator.survey(task))
        .then(({ suitable, offered }) => ({ suitable: [...local.suitable, ...suitable], offered: [here, ...offered] }));
    };
    const answer = typeof selector !== "function" || selector(here.environment);
    return isThenable(answer) ? Promise.resolve(answer).then(decide) : decide(answer);
  }

  /** It joins no flight: that could be waiting in a queue for the very tokens or worker that this run occupies. */
  async #runHere(
    task: Task,
    input: unknown,
    run: Run,
    enclosure: Enclosure,
    survey?: Placement | Promise<Placement>,
  ): Promise<unknown> {
    const keyed = keyInput(task, input);
    const placement = isThenable(survey) ? await survey : survey;
    if (placement?.suitable.length === 0) throw selectionFailure(task.name, placement.offered);
    return (await this.#produce(task, keyed ? keyed.input : input, keyed?.key, run, enclosure)).value;
  }

  async #produce(task: Task, input: unknown, key: string | undefined, run: Run, outer: Enclosure): Promise<Product> {
    if (!key) return { value: await this.#execute(task, input, run, outer) };
    const { site } = this.#settings;
    const found = await this.#cache.find(key, [site]);
    if (found) return found;
    const value = await this.#execute(task, input, run, outer);
    // A task that was aborted may have returned early, with a part of its result.
    run.signal?.throwIfAborted();
    return this.#cache.save(key, site, value);
  }

  async #execute(task: Task, input: unknown, run: Run, outer: Enclosure): Promise<unknown> {
    const count = task.configuration.computationTokens;
    const lease = count
      ? new Lease(this.#pool, count, await this.#pool.take(count, run.signal, outer.urgent))
      : undefined;
    try {
      // Otherwise a long queue of synchronous tasks would keep timers, sockets and aborts waiting until its end.
      if (lease) await setImmediate();
      run.signal?.throwIfAborted();
      return await task.body(input as never, this.#contextOf(task, run, outer, lease));
    } finally {
      lease?.end();
    }
  }

  #contextOf(task: Task, run: Run, outer: Enclosure, lease: Lease | undefined): TaskContext {
    const enclosure = (): Enclosure => ({
      restriction: outer.restriction ?? restrictionOf(task),
      urgent: outer.urgent || lease !== undefined,
    });
    const runOther = async (other: Task, input: unknown, signal: AbortSignal | undefined): Promise<unknown> => {
      const { restriction } = enclosure();
      return restriction ? this.#readFinished(other, input, restriction) : this.#run(other, input, signal, run);
    };
    const runInner = async (inner: Task, input: unknown, signal: AbortSignal | undefined): Promise<unknown> => {
      const computes = inner.configuration.computationTokens > 0 || inner.configuration.innerTasksComputational;
      check(
        !computes || task.configuration.innerTasksComputational,
        `The task ${quote(task.name)} needs innerTasksComputational, because its inner task ${quote(inner.name)} asks for tokens`,
      );
      const result = this.#runHere(
        inner,
        input,
        { signal, callers: [{ run }] },
        enclosure(),
        this.#survey(inner, false),
      );
      return computes && lease ? lease.lendTo(result) : result;
    };
    const offer = (start: typeof runOther): TaskContext["run"] =>
      (async (other: Task, input: unknown, options?: RunOptions) => {
        checkTask(other);
        const signal = either(run.signal, options?.signal);
        return abortable(this.#track(start(other, input, signal)), signal);
      }) as TaskContext["run"];

    return new Context(run.signal, this.#settings.site.environment, offer(runOther), offer(runInner));
  }

  async #readFinished(task: Task, input: unknown, restriction: string): Promise<unknown> {
    const keyed = keyInput(task, input);
    const found = keyed && (await this.#cache.find(keyed.key, (await this.#survey(task, true)).suitable));
    if (found) return found.value;
    throw new RMIConfigurationError(
      `The task ${restriction}, so it may not wait for ${quote(task.name)}, which has no cached result for this input. ` +
        "Run that task first and pass its result in, or use context.runInner",
    );
  }
}
