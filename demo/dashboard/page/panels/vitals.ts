import { drawChart } from "../chart.js";
import { byId } from "../dom.js";
import type { Feed } from "../feed.js";
import { count, decimal } from "../format.js";

export function showVitals(feed: Feed): void {
  drawChart(byId("cpu"), feed, { pick: (vitals) => vitals.cpu, format: decimal, least: 10 });
  drawChart(byId("memory"), feed, { pick: (vitals) => vitals.residentBytes / 1e6, format: decimal, least: 100 });
  drawChart(byId("delay"), feed, { pick: (vitals) => vitals.loopDelay, format: decimal, least: 10 });
  drawChart(byId("calls"), feed, { pick: (vitals) => vitals.callsPerSecond, format: count, least: 10 });
}
