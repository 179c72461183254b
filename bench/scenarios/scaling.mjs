// Whether farcall's cost per unit stays level when one dimension grows tenfold. The two sizes take turns.
// Where bare ws can do the same work, its ratio shows how much of the growth is the machine's.
import { measure } from "../harness/driver.mjs";
import { formatNumber, formatRatio, verdict } from "../harness/report.mjs";
import { workloads } from "../workloads.mjs";

// Caches and the collector make a larger size somewhat dearer. Quadratic work would show as up to 10×.
const LEVEL = { atMost: 1.5 };

const { rows, bytes, small, objects, connections } = workloads;

// `workload(size)` builds the workload; `units(size)` is how many units one of its operations holds.
const dimensions = [
  { name: "Rows in a message", unit: "row", size: 100, workload: (size) => ({ ...rows, size }), units: (size) => size },
  {
    name: "MiB in a message",
    unit: "MiB",
    size: 1,
    workload: (size) => ({ ...bytes, size: size * 2 ** 20 }),
    floor: true,
    units: (size) => size,
  },
  { name: "Calls in flight", unit: "call", size: 256, workload: (inFlight) => ({ ...small, inFlight }) },
  { name: "References held", unit: "object used", size: 10_000, workload: (held) => ({ ...objects, held }) },
  {
    name: "References in a message",
    unit: "reference",
    size: 1000,
    workload: (size) => ({ operation: "useCounters", size, inFlight: 2 }),
    units: (size) => size,
  },
  {
    name: "Connections",
    unit: "call",
    size: 1000,
    workload: (count) => ({ ...connections, operation: "add", connections: count, inFlight: count }),
    floor: true,
  },
];

export default async function run({ slices, profile }) {
  const table = {
    title: "Cost per unit at ten times the size",
    columns: ["Dimension", "Sizes", "Unit", "CPU µs/unit", "At ten times", "Ratio", "Bare ws"],
    rows: [],
    targets: [],
    failures: [],
  };
  for (const { name, unit, size, workload, floor, units = () => 1 } of dimensions) {
    const sizes = [size, size * 10];
    const entrants = sizes.map((each) => ({
      contender: "farcall",
      workload: workload(each),
      profile: profile && { folder: profile, name: `scaling-${name.toLowerCase().replaceAll(" ", "-")}-${each}` },
    }));
    if (floor) entrants.push(...sizes.map((each) => ({ contender: "ws", workload: workload(each) })));
    const results = await measure(entrants, { slices });
    const head = [name, sizes.map(formatNumber).join(" and "), unit];
    const failure = results.find(({ error }) => error);
    if (failure) {
      table.rows.push([...head, "failed"]);
      table.failures.push(failure);
      continue;
    }
    const [base, tenfold, wsBase, wsTenfold] = results.map(({ cpu }, index) => cpu / units(sizes[index % 2]));
    const ratio = tenfold / base;
    const { bound, outcome } = verdict(ratio, LEVEL);
    table.rows.push([...head, base, tenfold, formatRatio(ratio), floor ? formatRatio(wsTenfold / wsBase) : ""]);
    table.targets.push([
      `${name}, tenfold`,
      "must",
      `CPU per unit ${bound}`,
      "the base size",
      formatRatio(ratio),
      outcome,
    ]);
  }
  return table;
}
