import { Topic, keep, type RMIConnection } from "farcall";
import { HISTORY_SECONDS, type Client, type Monitor, type Report, type Vitals } from "../shared/monitor.js";

/** One subscription to the server's reports, for all the panels that show them. */
export class Feed {
  /** The last minute, never empty. */
  readonly history = new Topic<Vitals[]>();
  readonly clients = new Topic<Client[]>();
  /** The `id` of this page among the clients. */
  ownId: number | undefined;
  #samples: Vitals[] = [];

  constructor(connection: RMIConnection<Monitor>) {
    // A restarted server knows no listeners, so this runs again in each session.
    keep(connection, async () => {
      // A function is sent by reference: the server keeps it, and calls it twice a second.
      const { root } = connection;
      const [id, samples] = await Promise.all([root.clientId(), root.watch((report) => this.#add(report))]);
      this.ownId = id;
      // A new process has no history, so the samples of the old one stay.
      const since = samples[0]?.time ?? Infinity;
      this.#samples = [...this.#samples.filter(({ time }) => time < since), ...samples];
      if (this.#samples.length > 0) this.history.publish(this.#samples);
    }).catch(reportError);
  }

  #add({ vitals, clients }: Report): void {
    this.#samples = [...this.#samples.filter(({ time }) => time >= vitals.time - HISTORY_SECONDS), vitals];
    this.history.publish(this.#samples);
    this.clients.publish(clients);
  }
}
