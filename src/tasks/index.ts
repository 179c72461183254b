export { TaskInvocationConfiguration, type TaskInvocationFields } from "./configuration.js";
export { TaskEnvironmentSelectionFailedError, type EnvironmentSelector, type TaskEnvironment } from "./environment.js";
export type { TaskRunnerOptions } from "./options.js";
export { TaskRunner } from "./runner.js";
export { defineTask, type RunOptions, type Task, type TaskContext } from "./task.js";
