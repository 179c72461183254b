import type { RMIConnection } from "farcall";
import { SAMPLE_INTERVAL } from "../../shared/monitor.js";
import { byId, fillTable } from "../dom.js";
import { count, decimal } from "../format.js";

/** The connection keeps these figures itself, because of `collectStatistics`. */
export function showMethods(connection: RMIConnection): void {
  setInterval(() => {
    const rows = Object.entries(connection.statistics.methods!.outgoing)
      .sort(([, a], [, b]) => b.calls - a.calls)
      .map(([method, { calls, errors, latency }]) => [
        method,
        count(calls),
        count(errors),
        decimal(latency.p50),
        decimal(latency.p99),
      ]);
    fillTable(byId("method-rows"), rows);
  }, SAMPLE_INTERVAL);
}
