import { setTimeout as sleep } from "node:timers/promises";
import type { NatsConnection } from "@nats-io/transport-node";
import { onAbort } from "../base/abort.js";
import { RMIError, RMIIOFailureError, RMIResourceUnavailableError, ignore, quote, restate } from "../base/errors.js";
import { randomId } from "../base/platform.js";
import { every, type Timer } from "../base/timers.js";
import { serveOnNats, type NatsService } from "../nats/index.js";
import { withOptions } from "../objects/proxy-tools.js";
import { release } from "../objects/proxy.js";
import type { Placement, Site } from "./environment.js";
import { isOutage, reasonOf, type Patience } from "./jetstream.js";
import type { Settings } from "./options.js";
import type { TicketQueues } from "./queues.js";
import type { Task } from "./task.js";
import { serviceOf, writeTicket, type Desk, type Report, type Verdict } from "./tickets.js";

/** Milliseconds for which it is taken for granted that suitable workers are still there. */
const SURVEY_LIFE = 1000;
/** A worker may notice a lost queue only after `ackWait`. This is the time that it then has to be on offer again. */
const RETURN_TIME = 4000;
/** Milliseconds between two looks for workers that may be reconnecting. */
const LOOK_INTERVAL = 200;

/** Nothing if the suitable workers all left before one of them started the task. */
type Dispatched = { value: unknown; site: Site } | undefined;

interface Posting {
  readonly site: Site;
  /** Its place in the stream. `"none"` if it did not get one, and undefined while it is on its way. */
  place?: number | "none";
}

/** A run that waits for a worker, or has one. */
interface Job {
  readonly id: string;
  readonly task: Task;
  readonly input: unknown;
  readonly signal: AbortSignal | undefined;
  /** It has a ticket in the queue of each suitable environment, and the first claim wins. By the site's id. */
  readonly tickets: Map<unknown, Posting>;
  resolve(result: Dispatched): void;
  reject(error: unknown): void;
  running: boolean;
  losses: number;
  /** Since when the reviews have found no suitable worker. */
  strandedAt: number | undefined;
}

function failure(job: Job, reason: string, cause?: unknown): RMIIOFailureError {
  const outcome = job.running || job.losses > 0 ? "unknown" : "not-run";
  return new RMIIOFailureError(`The task ${quote(job.task.name)} failed: ${reason}`, { cause, outcome });
}

/**
 * @internal Hands runs to workers. JetStream chooses the worker and delivers again; this side decides whether a
 * delivery starts the task, so a ticket may be doubled or dropped at any time without harm.
 */
export class Coordinator {
  readonly #nats: NatsConnection;
  readonly #queues: TicketQueues;
  readonly #patience: Patience;
  readonly #settings: Settings;
  readonly #id = randomId();
  /** The oldest first. */
  readonly #jobs = new Map<unknown, Job>();
  readonly #surveys = new WeakMap<Task, { placement: Promise<Placement>; expires: number }>();
  #service: Promise<NatsService> | undefined;
  #reviews: Timer | undefined;
  #reviewing = false;

  constructor(nats: NatsConnection, queues: TicketQueues, patience: Patience, settings: Settings) {
    this.#nats = nats;
    this.#queues = queues;
    this.#patience = patience;
    this.#settings = settings;
    void nats.closed().then(() => {
      clearInterval(this.#reviews);
      for (const job of this.#jobs.values()) job.reject(failure(job, "the NATS connection is closed"));
    });
  }

  /** The environments of the task's workers. */
  survey(task: Task): Promise<Placement> {
    const known = this.#surveys.get(task);
    if (known && performance.now() < known.expires) return known.placement;
    const survey = { placement: this.#survey(task), expires: Infinity };
    this.#surveys.set(task, survey);
    survey.placement.then(
      ({ suitable }) => (survey.expires = suitable.length > 0 ? performance.now() + SURVEY_LIFE : 0),
      () => (survey.expires = 0),
    );
    return survey.placement;
  }

  async dispatch(task: Task, input: unknown, sites: readonly Site[], signal?: AbortSignal): Promise<Dispatched> {
    await (this.#service ??= this.#listen().catch((error: unknown) => {
      this.#service = undefined;
      throw error;
    }));
    signal?.throwIfAborted();
    return new Promise((resolve, reject) => {
      const settle =
        <T>(finish: (outcome: T) => void) =>
        (outcome: T): void => {
          this.#jobs.delete(job.id);
          stopListening?.();
          finish(outcome);
        };
      const state = { tickets: new Map(), running: false, losses: 0, strandedAt: undefined };
      const job: Job = {
        id: randomId(),
        task,
        input,
        signal,
        resolve: settle(resolve),
        reject: settle(reject),
        ...state,
      };
      const stopListening = signal && onAbort(signal, (reason) => job.reject(reason));
      this.#jobs.set(job.id, job);
      for (const site of sites) {
        this.#post(job, site).catch((cause: unknown) => {
          if (!job.running) job.reject(failure(job, `its ticket could not be queued: ${reasonOf(cause)}`, cause));
        });
      }
    });
  }

  async close(): Promise<void> {
    clearInterval(this.#reviews);
    const service = await this.#service?.catch(ignore);
    // Closing only the service would have the workers look for another instance of it.
    for (const connection of service?.connections ?? []) connection.close();
    await service?.closeWait();
  }

  async #listen(): Promise<NatsService> {
    const { connection, report, ackWait, maxSilence } = this.#settings;
    const root: Desk = { claim: (run, siteId, perform) => this.#claim(run, siteId, perform) };
    const onError = (error: unknown): void =>
      report(error instanceof RMIIOFailureError ? restate(error, "A worker is lost: ", error.outcome) : error);
    // The handshake of a worker waits whenever one of its tasks computes.
    const options = { ...connection, root, onError, connectionTimeout: maxSilence };
    const service = await this.#patience.with(
      () => serveOnNats(this.#nats, serviceOf(this.#id), options),
      (error) => isOutage((error as Error).cause, this.#nats),
    );
    this.#reviews = every(ackWait, () => void this.#review());
    return service;
  }

  /** That no worker suits is said only once those that may be reconnecting have had their time. */
  async #survey(task: Task): Promise<Placement> {
    for (;;) {
      const placement = await this.#look(task);
      if (placement) return placement;
      await sleep(LOOK_INTERVAL);
    }
  }

  /** Nothing if it is too early to tell. */
  async #look(task: Task): Promise<Placement | undefined> {
    const { attended, away } = await this.#queues.offers(task).catch((cause: unknown) => {
      throw new RMIIOFailureError(`Cannot find the workers of ${quote(task.name)}: ${reasonOf(cause)}`, { cause });
    });
    const selector = task.configuration.environmentSelector;
    const select = async (sites: Site[]): Promise<Site[]> => {
      const chosen: Site[] = [];
      for (const site of sites)
        if (typeof selector !== "function" || (await selector(site.environment))) chosen.push(site);
      return chosen;
    };
    const suitable = await select(attended);
    return suitable.length === 0 && (await select(away)).length > 0 ? undefined : { offered: attended, suitable };
  }

  #ticketOf(job: Job): string {
    return writeTicket({ coordinator: this.#id, run: job.id });
  }

  /** Resolves to whether the ticket is in the queue. */
  async #post(job: Job, site: Site): Promise<boolean> {
    const ticket: Posting = { site };
    job.tickets.set(site.id, ticket);
    try {
      ticket.place = await this.#queues.post(job.task, site, this.#ticketOf(job), () => this.#jobs.has(job.id));
      return ticket.place !== undefined;
    } finally {
      // The next review posts it again.
      ticket.place ??= "none";
    }
  }

  async #claim(run: unknown, siteId: unknown, perform: (input: unknown) => Promise<Report>): Promise<Verdict> {
    const job = this.#jobs.get(run);
    const site = job?.tickets.get(siteId)?.site;
    try {
      if (!job || !site) return "over";
      // A worker that computes cannot renew its ticket, but its connection shows that it lives.
      if (!job.running) await this.#attempt(job, site, perform);
      return this.#jobs.has(run) ? "later" : "over";
    } finally {
      release(perform);
    }
  }

  async #attempt(job: Job, site: Site, perform: (input: unknown) => Promise<Report>): Promise<void> {
    const { maxAttempts } = this.#settings;
    job.running = true;
    job.strandedAt = undefined;
    try {
      const report = await withOptions(perform, { signal: job.signal })(job.input);
      if ("error" in report) job.reject(report.error);
      else job.resolve({ value: report.value, site });
    } catch (error) {
      if (!(error instanceof RMIError)) job.reject(error);
      else if (!(error instanceof RMIIOFailureError || error instanceof RMIResourceUnavailableError)) {
        job.reject(restate(error, `The task ${quote(job.task.name)} failed: `, error.outcome));
      } else if (++job.losses >= maxAttempts) {
        job.reject(failure(job, `it lost its worker in each of maxAttempts (${maxAttempts}) attempts`, error));
      }
    }
    job.running = false;
  }

  /** Makes sure that no job waits for ever: for workers that have left, or for a ticket that is gone. */
  async #review(): Promise<void> {
    if (this.#reviewing) return;
    this.#reviewing = true;
    const waiting = new Map<Task, Job[]>();
    for (const job of this.#jobs.values()) {
      if (!job.running && !waiting.get(job.task)?.push(job)) waiting.set(job.task, [job]);
    }
    for (const [task, jobs] of waiting) {
      await this.#reviewTask(task, jobs).catch((cause: unknown) => {
        const text = `Cannot check the tickets of ${quote(task.name)}: ${reasonOf(cause)}`;
        this.#settings.report(new RMIIOFailureError(text, { cause }));
      });
    }
    this.#reviewing = false;
  }

  async #reviewTask(task: Task, jobs: Job[]): Promise<void> {
    const suitable = (await this.#look(task))?.suitable;
    if (!suitable) return;
    const waits = (job: Job): boolean => !job.running && this.#jobs.has(job.id);
    if (suitable.length === 0) this.#surveys.delete(task);
    const now = performance.now();
    for (const job of jobs.filter(waits)) {
      job.strandedAt = suitable.length > 0 ? undefined : (job.strandedAt ?? now);
      if (now - (job.strandedAt ?? now) < this.#settings.ackWait + RETURN_TIME) continue;
      if (job.losses === 0) job.resolve(undefined);
      // It may be what killed them, so it is not run here instead.
      else job.reject(failure(job, "it lost its worker, and no other is left"));
    }
    for (const site of suitable) {
      const holds = await this.#queues.inspect(task, site);
      // Tickets go from the front of a queue, so the search ends at the first that is there. Each job gets to be first.
      let searching = true;
      for (const job of jobs) {
        if (!waits(job)) continue;
        const ticket = job.tickets.get(site.id);
        const place = ticket ? ticket.place : "none";
        if (place !== "none") searching &&= place !== undefined && !(await holds(place, this.#ticketOf(job)));
        if (place !== "none" && !searching) continue;
        // The stream is full, and the rest would fare no better.
        if (!(await this.#post(job, site)) && waits(job)) break;
      }
    }
  }
}
