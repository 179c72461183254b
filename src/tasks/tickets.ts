// What passes between a coordinator, which wants a task run, and a worker. docs/reference/tasks.md gives the formats.

export const TICKET_VERSION = 1;

/** All that the queue carries. Both ids are random. */
export interface Ticket {
  readonly coordinator: string;
  readonly run: string;
}

/** What a task did. An error is returned, not thrown, so that it is never taken for the loss of the worker. */
export type Report = { value: unknown } | { error: unknown };

/** `"over"`: nobody needs the ticket any more. `"later"`: another worker is at it, or has just been lost. */
export type Verdict = "over" | "later";

/** The root that a coordinator offers to workers. */
export interface Desk {
  /** Unless the run is over or taken, calls `perform` with its input, and answers after that. */
  claim(run: string, siteId: string, perform: (input: unknown) => Promise<Report>): Promise<Verdict>;
}

export function serviceOf(coordinator: string): string {
  return `tasks-${coordinator}`;
}

export function writeTicket({ coordinator, run }: Ticket): string {
  return JSON.stringify({ version: TICKET_VERSION, coordinator, run });
}

/** Nothing for anything but a ticket of this version. */
export function readTicket(text: string): Ticket | undefined {
  const isId = (id: unknown): id is string => typeof id === "string" && /^[\da-f]{32}$/.test(id);
  try {
    const { version, coordinator, run } = JSON.parse(text) as Record<string, unknown>;
    return version === TICKET_VERSION && isId(coordinator) && isId(run) ? { coordinator, run } : undefined;
  } catch {
    return undefined;
  }
}
