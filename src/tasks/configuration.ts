import { RMIConfigurationError, quote } from "../base/errors.js";
import { defineValueClass } from "../values/serialize.js";
import type { EnvironmentSelector } from "./environment.js";

/** The fields of a configuration as a plain object. Those that are left out have their defaults. */
export type TaskInvocationFields = Partial<Omit<TaskInvocationConfiguration, "equals" | "with">>;

const FLAGS = [
  "short",
  "cacheable",
  "remoteDispatchable",
  "prefersLocalEnvironment",
  "innerTasksComputational",
] as const;

/** @internal */
export function check(condition: unknown, message: string): asserts condition {
  if (!condition) throw new RMIConfigurationError(message);
}

/** Where and when a task runs. It is immutable, and travels by value. */
export class TaskInvocationConfiguration {
  static readonly DEFAULT: TaskInvocationConfiguration = new TaskInvocationConfiguration();
  static readonly SHORT: TaskInvocationConfiguration = new TaskInvocationConfiguration({ short: true });

  /** The cores that the task keeps busy; it starts when that many are free. 0 or less means none. Default: 0. */
  readonly computationTokens: number = 0;
  /** Runs at once and in place. Default: false. */
  readonly short: boolean = false;
  /** An equal input reuses the result. Default: false. */
  readonly cacheable: boolean = false;
  /** May run on a worker. Default: false. */
  readonly remoteDispatchable: boolean = false;
  /** Stays with its runner whenever that one's environment is suitable. Default: false. */
  readonly prefersLocalEnvironment: boolean = false;
  /** Which environments are suitable. Default: all. */
  readonly environmentSelector: EnvironmentSelector | undefined = undefined;
  /** Its inner tasks may ask for tokens. Default: false. */
  readonly innerTasksComputational: boolean = false;
  /** Neither cached results nor workers of another version are used. Default: 0. */
  readonly version: string | number = 0;

  constructor(fields: TaskInvocationFields = {}) {
    check(typeof fields === "object" && fields, "A task's configuration must be an object");
    for (const [name, value] of Object.entries(fields)) {
      check(Object.hasOwn(this, name), `A task's configuration has no field ${quote(name)}`);
      if (value !== undefined) Object.assign(this, { [name]: value });
    }
    const { computationTokens: tokens, environmentSelector: selector = "local", version } = this;
    for (const flag of FLAGS) check(typeof this[flag] === "boolean", `${flag} must be true or false`);
    check(typeof tokens === "number" && Math.floor(tokens) === tokens, "computationTokens must be a whole number");
    check(selector === "local" || typeof selector === "function", 'environmentSelector must be a function or "local"');
    check(typeof version === "string" || Number.isFinite(version), "version must be a string or a number");
    check(
      !this.short || !(tokens > 0 || this.innerTasksComputational || this.remoteDispatchable),
      "A short task runs at once and in place: it cannot have computationTokens, innerTasksComputational or " +
        "remoteDispatchable",
    );
    this.computationTokens = Math.max(0, tokens);
    Object.freeze(this);
  }

  /** A copy with some fields changed. `undefined` restores a field's default. */
  with(changes: TaskInvocationFields): TaskInvocationConfiguration {
    return new TaskInvocationConfiguration(Object.assign({}, this, changes));
  }

  /** Selectors are equal only if they are the same function. */
  equals(other: TaskInvocationFields): boolean {
    if (typeof other !== "object" || !other) return false;
    const theirs = new Map(Object.entries(new TaskInvocationConfiguration(other)));
    return Object.entries(this).every(([name, value]) => value === theirs.get(name));
  }
}

defineValueClass(TaskInvocationConfiguration, "farcall.TaskInvocationConfiguration", {
  write: (configuration): TaskInvocationFields => Object.assign({}, configuration),
  read: (fields) => new TaskInvocationConfiguration(fields),
});
