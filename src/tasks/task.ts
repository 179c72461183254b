import { TaskInvocationConfiguration, check, type TaskInvocationFields } from "./configuration.js";
import { digest } from "./digest.js";
import type { TaskEnvironment } from "./environment.js";

export interface RunOptions {
  /** Aborting rejects the run at once, with the signal's reason, and fires the task's `context.signal`. */
  signal?: AbortSignal;
}

/** What a running task can ask of its runner. Its functions work when they are taken out of it. */
export interface TaskContext {
  /** Fires when nobody waits for the result any more. */
  readonly signal: AbortSignal;
  /** That of the runner in which the task runs. */
  readonly environment: TaskEnvironment;
  /** Runs another task. A task that may not wait gets a cached result, or else an error. */
  readonly run: <Input, Result>(task: Task<Input, Result>, input: Input, options?: RunOptions) => Promise<Result>;
  /** Runs a task as a part of this one, in the same runner. */
  readonly runInner: TaskContext["run"];
}

/** @internal A class, because an object literal with a getter costs more than all the rest of a small task. */
export class Context implements TaskContext {
  #signal: AbortSignal | undefined;

  constructor(
    signal: AbortSignal | undefined,
    readonly environment: TaskEnvironment,
    readonly run: TaskContext["run"],
    readonly runInner: TaskContext["run"],
  ) {
    this.#signal = signal;
  }

  /** Made on demand, because most tasks never ask. */
  get signal(): AbortSignal {
    return (this.#signal ??= new AbortController().signal);
  }
}

/** Made by `defineTask`. */
export class Task<in Input = never, out Result = unknown> {
  readonly name: string;
  readonly configuration: TaskInvocationConfiguration;
  readonly body: (input: Input, context: TaskContext) => Result | PromiseLike<Result>;
  /** @internal Stands for the name and the version in subjects and keys, where not all text is safe. */
  readonly id: string;

  /** @internal */
  constructor(name: string, configuration: TaskInvocationConfiguration, body: Task<Input, Result>["body"]) {
    this.name = name;
    this.configuration = configuration;
    this.body = body;
    this.id = digest([name, configuration.version]).slice(0, 32);
    Object.freeze(this);
  }
}

/** Names a task. Only the name ever travels: a worker imports the same definition. */
export function defineTask<Input = void, Result = unknown>(
  name: string,
  configuration: TaskInvocationFields,
  body: (input: Input, context: TaskContext) => Result | PromiseLike<Result>,
): Task<Input, Result> {
  check(typeof name === "string" && name, "A task needs a name");
  check(typeof body === "function", "defineTask takes a name, a configuration and a function");
  const isComplete = configuration instanceof TaskInvocationConfiguration;
  return new Task(name, isComplete ? configuration : new TaskInvocationConfiguration(configuration), body);
}

/** @internal */
export function checkTask(task: unknown): void {
  check(task instanceof Task, "A task must be made by defineTask");
}
