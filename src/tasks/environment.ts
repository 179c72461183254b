import { RMIError, quote } from "../base/errors.js";
import { defineValueClass } from "../values/serialize.js";
import { digest } from "./digest.js";

/** JSON data about whatever in a runner can change a task's result, such as its platform and its tools. */
export type TaskEnvironment = Readonly<Record<string, unknown>>;

/** Says whether an environment is suitable. `"local"` allows only that of the runner which is asked. */
export type EnvironmentSelector = "local" | ((environment: TaskEnvironment) => boolean | Promise<boolean>);

/** Neither the runner nor any worker has an environment that suits the task. */
export class TaskEnvironmentSelectionFailedError extends RMIError {
  override name = "TaskEnvironmentSelectionFailedError";
  override readonly code = "RMI_TASK_ENVIRONMENT_SELECTION_FAILED";
  /** The runner's own environment, then those of the task's workers. */
  offered: TaskEnvironment[] = [];
}

defineValueClass(TaskEnvironmentSelectionFailedError, "farcall.TaskEnvironmentSelectionFailedError");

/** @internal An environment, with a name that is the same for all equal ones. */
export interface Site {
  readonly id: string;
  readonly environment: TaskEnvironment;
}

/** @internal Where a task could run. If the runner's own site is among them, it comes first. */
export interface Placement {
  readonly offered: readonly Site[];
  readonly suitable: readonly Site[];
}

/** @internal The environment is frozen at every depth, because cache keys rest on it. */
export function parseSite(json: string): Site {
  const environment = JSON.parse(json, (_key, value: unknown) => Object.freeze(value)) as TaskEnvironment;
  return { id: digest(environment), environment };
}

/** @internal */
export function selectionFailure(taskName: string, sites: readonly Site[]): TaskEnvironmentSelectionFailedError {
  const offered = sites.map(({ environment }) => environment);
  const [here, ...workers] = offered.map((environment) => JSON.stringify(environment));
  const elsewhere =
    workers.length > 0 ? `workers with ${workers.join(", ")}` : "no worker that serves this task and version";
  const message = `No environment suits the task ${quote(taskName)}. On offer: this runner's ${here}, and ${elsewhere}`;
  return Object.assign(new TaskEnvironmentSelectionFailedError(message), { offered });
}
