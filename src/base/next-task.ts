import { soon } from "./timers.js";

type Schedule = (run: () => void) => unknown;

function globalSchedule(): Schedule {
  return typeof setImmediate === "function" ? setImmediate : setTimeout;
}

/** From before a test could replace it. */
const firstSchedule = globalSchedule();

/** The marks of Sinon's fake timers, which Jest and Vitest use, of Jest's older ones, and of those of node:test. */
function isReal(schedule: Schedule): boolean {
  return !("clock" in schedule || "_isMockFunction" in schedule || schedule.name === "bound #setImmediate");
}

/**
 * Runs that once the event loop has turned. It stands for I/O and not for time, so fake timers must not hold it up: if
 * no real one is to be had, it runs in a microtask.
 */
export function nextTask(run: () => void): void {
  (isReal(firstSchedule) ? firstSchedule : ([globalSchedule()].find(isReal) ?? soon))(run);
}
