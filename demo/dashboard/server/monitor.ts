import { monitorEventLoopDelay } from "node:perf_hooks";
import { Topic, currentCall, type RMIConnection, type RMIInterceptor } from "farcall";
import { HISTORY_SECONDS, Monitor, SAMPLE_INTERVAL } from "../shared/monitor.js";
import type { About, Client, Report, Vitals } from "../shared/monitor.js";
import { idOf, nameOf } from "./names.js";

/** Node measures the time between the runs of a timer with this period, so the delay is what exceeds it. */
const LOOP_RESOLUTION = 10;

function describe(connection: RMIConnection): Client {
  const { exports, liveValues, bytesSent } = connection.statistics;
  return {
    id: idOf(connection),
    name: nameOf(connection),
    state: connection.state,
    exports,
    streams: liveValues,
    bytesSent,
  };
}

/** Clients can call only what `Monitor` declares, so `start` and `stop` are the server's alone. */
export class ProcessMonitor extends Monitor {
  readonly #reports = new Topic<Report>();
  readonly #history: Vitals[] = [];
  readonly #loop = monitorEventLoopDelay({ resolution: LOOP_RESOLUTION });
  readonly #restart: () => Promise<void>;
  #timer: NodeJS.Timeout | undefined;
  #calls = 0;
  #before = this.#totals();

  constructor(restart: () => Promise<void>) {
    super();
    this.#restart = restart;
  }

  readonly countCall: RMIInterceptor = (_call, next) => {
    this.#calls++;
    return next();
  };

  override async about(): Promise<About> {
    return { runtime: `Node ${process.versions.node}`, pid: process.pid, startedAt: new Date(performance.timeOrigin) };
  }

  override async watch(listener: (report: Report) => void): Promise<Vitals[]> {
    // The topic drops the listener when its page is gone.
    this.#reports.subscribe(listener);
    return this.#history;
  }

  override async clientId(): Promise<number> {
    return idOf(currentCall()!.connection);
  }

  override restart(): Promise<void> {
    return this.#restart();
  }

  override async echo(value: number): Promise<number> {
    return value;
  }

  start(server: { connections: RMIConnection[] }): void {
    this.#loop.enable();
    this.#before = this.#totals();
    this.#timer = setInterval(() => this.#publish(server.connections.map(describe)), SAMPLE_INTERVAL);
  }

  stop(): void {
    this.#loop.disable();
    clearInterval(this.#timer);
  }

  #totals(): { seconds: number; cpuSeconds: number; calls: number } {
    const { user, system } = process.cpuUsage();
    return { seconds: performance.now() / 1e3, cpuSeconds: (user + system) / 1e6, calls: this.#calls };
  }

  #publish(clients: Client[]): void {
    const [before, now] = [this.#before, this.#totals()];
    const elapsed = now.seconds - before.seconds;
    const vitals: Vitals = {
      time: performance.timeOrigin / 1e3 + now.seconds,
      cpu: (100 * (now.cpuSeconds - before.cpuSeconds)) / elapsed,
      residentBytes: process.memoryUsage.rss(),
      loopDelay: Math.max(0, this.#loop.max / 1e6 - LOOP_RESOLUTION),
      callsPerSecond: (now.calls - before.calls) / elapsed,
      exports: clients.reduce((sum, client) => sum + client.exports, 0),
    };
    this.#before = now;
    this.#loop.reset();
    this.#history.push(vitals);
    while (this.#history[0].time < vitals.time - HISTORY_SECONDS) this.#history.shift();
    this.#reports.publish({ vitals, clients });
  }
}
