// Turns figures into Markdown tables, and judges them against their targets.
import { contenderNames, labelOf, peers } from "../contenders/index.mjs";

/** Whole numbers from 100 up, three significant digits below. */
export function formatNumber(value) {
  return value.toLocaleString("en-US", value >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 });
}

export const formatRatio = (ratio) => `${ratio.toFixed(ratio >= 10 ? 1 : 2)}×`;

/** Formats a table, whose cells are strings or numbers, under its title and above its optional `note`. */
export function markdown({ title, columns, rows, note }) {
  const text = (cell) => (typeof cell === "number" ? formatNumber(cell) : String(cell).replaceAll("|", "\\|"));
  const lines = [columns, ...rows].map((row) => columns.map((_, column) => text(row[column] ?? "")));
  const widths = columns.map((_, column) => Math.max(3, ...lines.map((line) => line[column].length)));
  lines.splice(
    1,
    0,
    widths.map((width) => "-".repeat(width)),
  );
  const table = lines.map((line) => `| ${line.map((cell, column) => cell.padEnd(widths[column])).join(" | ")} |`);
  return [`### ${title}`, table.join("\n"), ...(note ? [note] : [])].join("\n\n") + "\n";
}

/** The peer with the highest rate, or with the least of any other metric. */
function bestPeer(results, metric) {
  const measured = results.filter(({ contender, error }) => !error && peers.includes(contender));
  return measured.toSorted((a, b) => a[metric] - b[metric]).at(metric === "rate" ? -1 : 0);
}

const METRIC_NAMES = {
  rate: "rate",
  bytes: "bytes",
  live: "live memory",
  resident: "resident memory",
  roundTrips: "round trips",
};

/** Says whether a ratio is within its bound: `atLeast`, `atMost` or `below`. */
export function verdict(ratio, { atLeast, atMost, below }) {
  const outcome = (isMet) => (isMet ? "met" : "**missed**");
  if (atLeast !== undefined) return { bound: `≥ ${atLeast}×`, outcome: outcome(ratio >= atLeast) };
  if (atMost !== undefined) return { bound: `≤ ${atMost}×`, outcome: outcome(ratio <= atMost) };
  return { bound: `< ${below}×`, outcome: outcome(ratio < below) };
}

export const TARGET_COLUMNS = ["Workload", "Level", "Target", "Against", "Measured", "Verdict"];

/**
 * Holds farcall's result to each target, `{ level, metric = "rate", versus = the best peer, ...bound }`, and returns
 * rows under TARGET_COLUMNS.
 */
export function judge(title, targets, results) {
  const farcall = results.find(({ contender }) => contender === "farcall");
  if (!farcall) return [];
  if (farcall.error) return [[title, "", "", "", "", "**failed**"]];
  return targets.flatMap(({ level, metric = "rate", versus, ...limit }) => {
    const rival = versus ? results.find(({ contender }) => contender === versus) : bestPeer(results, metric);
    if (!rival || rival.error) return [];
    const ratio = farcall[metric] / rival[metric];
    const { bound, outcome } = verdict(ratio, limit);
    return [[title, level, `${METRIC_NAMES[metric]} ${bound}`, labelOf(rival.contender), formatRatio(ratio), outcome]];
  });
}

/** One row for each result: its label, then `cells(result)`, or the word "failed". */
export function contenderRows(results, cells) {
  return results.map((result) => [labelOf(result.contender), ...(result.error ? ["failed"] : cells(result))]);
}

export function rateTable({ title, unit = "call" }, results) {
  const best = bestPeer(results, "rate");
  const hasTails = results.some(({ tail }) => tail);
  return {
    title,
    columns: [
      "Library",
      `${unit[0].toUpperCase()}${unit.slice(1)}s/s`,
      "Spread",
      "To best peer",
      `CPU µs/${unit}`,
      "On server",
      `Bytes/${unit}`,
      ...(hasTails ? ["99th percentile ms"] : []),
    ],
    rows: contenderRows(results, ({ rate, spread, cpu, serverCpu, bytes, tail }) => [
      rate,
      `±${Math.round(spread * 100)}%`,
      best ? formatRatio(rate / best.rate) : "",
      cpu,
      serverCpu,
      bytes || "",
      tail,
    ]),
  };
}

/** farcall's rate over the best peer's, or NaN without either. */
export function leadOf(results) {
  return results.find(({ contender }) => contender === "farcall")?.rate / bestPeer(results, "rate")?.rate;
}

/** One row for each workload, `{ title, results, range, counted, discarded }`, as docs/performance.md has them. */
export function summaryTable(entries) {
  const rateOf = (results, name) => results.find(({ contender }) => contender === name)?.rate;
  const shown = contenderNames.filter((name) => entries.some(({ results }) => rateOf(results, name)));
  return {
    title: "Operations a second",
    columns: ["Workload", ...shown.map(labelOf), "To best peer", "Range", "Runs", "Discarded"],
    rows: entries.map(({ title, results, range, counted, discarded }) => [
      title,
      ...shown.map((name) => rateOf(results, name)),
      ...(leadOf(results) ? [formatRatio(leadOf(results)), range.map((lead) => lead.toFixed(2)).join("–")] : ["", ""]),
      counted,
      discarded,
    ]),
  };
}
