// Runs the benchmarks, and prints Markdown on stdout and progress on stderr. See README.md in this folder.
import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { basename, join } from "node:path";
import { parseArgs } from "node:util";
import { buildRelease } from "../scripts/release.mjs";
import { contenderNames, peers } from "./contenders/index.mjs";
import { measure, SLICE_MS, WARM_UP_MS } from "./harness/driver.mjs";
import { judge, leadOf, markdown, rateTable, summaryTable, TARGET_COLUMNS } from "./harness/report.mjs";
import { repeat } from "./harness/runs.mjs";
import { watchSteal } from "./harness/steal.mjs";
import { groups, workloads } from "./workloads.mjs";

const scenarios = readdirSync(join(import.meta.dirname, "scenarios"))
  .filter((file) => file.endsWith(".mjs"))
  .map((file) => basename(file, ".mjs"));
const allNames = [...Object.keys(workloads), ...scenarios];

const USAGE = `Usage: node bench/run.mjs [names...] [--only=farcall,birpc] [--slices=N] [--runs=N] [--profile=DIR]
Names: ${allNames.join(", ")}
${Object.entries(groups)
  .map(([group, names]) => `Group ${group}: ${names.join(", ")}`)
  .join("\n")}
Contenders: ${contenderNames.join(", ")}`;

function readCommandLine() {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      only: { type: "string" },
      slices: { type: "string", default: "7" },
      runs: { type: "string" },
      profile: { type: "string" },
      help: { type: "boolean" },
    },
  });
  const names = positionals.length > 0 ? [...new Set(positionals.flatMap((name) => groups[name] ?? name))] : allNames;
  const only = values.only?.split(",") ?? contenderNames;
  for (const name of names) if (!allNames.includes(name)) throw new Error(`Unknown name "${name}".`);
  for (const name of only) if (!contenderNames.includes(name)) throw new Error(`Unknown contender "${name}".`);
  const [slices, runs] = ["slices", "runs"].map((name) => {
    if (!/^[1-9]\d*$/.test(values[name] ?? "1")) throw new Error(`--${name} takes a whole number above 0.`);
    return values[name] && Number(values[name]);
  });
  return { names, only, slices, runs, profile: values.profile, help: values.help };
}

function describeSetup({ slices, profile }) {
  const versions = [...peers, "ws"].map((name) => {
    const folder = join(
      import.meta.dirname,
      "node_modules",
      { trpc: "@trpc/server", orpc: "@orpc/server" }[name] ?? name,
    );
    return `${name} ${JSON.parse(readFileSync(join(folder, "package.json"), "utf8")).version}`;
  });
  return [
    `Node ${process.versions.node} on ${process.platform}, ${availableParallelism()} cores (${cpus()[0]?.model}); ${versions.join(", ")}.`,
    `A rate is the median of ${slices} slices of ${SLICE_MS} ms (longer for bursts and slow links), taken in turns after ${WARM_UP_MS} ms of warm-up; its spread is half the interquartile range.`,
    "CPU is client plus server. Bytes are both directions at the TCP socket.",
    ...(profile ? ["**farcall ran under the profiler, which slows it.**"] : []),
  ].join("\n");
}

/** Gives a workload the form of a scenario module. */
function asScenario(name, workload) {
  return {
    contenders: workload.contenders,
    async default({ contenders, slices, runs, profile }) {
      const entrants = contenders.map((contender) => ({
        contender,
        workload,
        profile: profile && contender === "farcall" ? { folder: profile, name } : undefined,
      }));
      const { counted, discarded } = await repeat(() => measure(entrants, { slices }), runs);
      // With no peer to go by, farcall's own rate finds the middle run.
      const rank = (results) => leadOf(results) || results[0].rate;
      counted.sort((a, b) => rank(a) - rank(b));
      const results = counted[(counted.length - 1) >> 1];
      const range = [counted[0], counted.at(-1)].map(leadOf);
      return {
        summary: { title: workload.title, results, range, counted: counted.length, discarded },
        ...rateTable(workload, results),
        targets: judge(workload.title, workload.targets, results),
        failures: results.filter(({ error }) => error),
      };
    },
  };
}

function reportFailure(what, error) {
  console.error(`${what} failed: ${error.message}`);
  process.exitCode = 1;
}

/** Prints the table of one workload or scenario, and returns it. */
async function runOne(name, { only, slices, runs, profile }) {
  const scenario = name in workloads ? asScenario(name, workloads[name]) : await import(`./scenarios/${name}.mjs`);
  const contenders = (scenario.contenders ?? ["farcall"]).filter((contender) => only.includes(contender));
  if (contenders.length === 0) {
    console.error(`${name}: left out, since --only names none of its contenders`);
    return {};
  }
  if (contenders.includes("farcall-release")) buildRelease();
  const start = performance.now();
  const steal = watchSteal();
  const table = await scenario.default({ contenders, slices, runs, profile });
  for (const { contender, error } of table.failures ?? []) reportFailure(`${name}: ${contender}`, error);
  console.error(`${name}: ${Math.round((performance.now() - start) / 1000)} s`);
  console.log(markdown(table));
  const stolen = steal();
  if (stolen) console.log(`The host withheld ${(stolen * 100).toFixed(1)}% of the CPU time.\n`);
  return table;
}

let options;
try {
  options = readCommandLine();
} catch (error) {
  console.error(`${error.message}\n${USAGE}`);
  process.exit(2);
}
if (options.help) {
  console.log(USAGE);
  process.exit();
}

execFileSync(process.execPath, [join(import.meta.dirname, "../scripts/install.mjs"), "bench"], {
  stdio: ["ignore", process.stderr, process.stderr],
});
console.log(`${describeSetup(options)}\n`);
const tables = [];
for (const name of options.names) {
  try {
    tables.push(await runOne(name, options));
  } catch (error) {
    reportFailure(name, error);
  }
}
const summaries = tables.flatMap(({ summary }) => summary ?? []);
const targets = tables.flatMap((table) => table.targets ?? []);
if (options.runs && summaries.length > 0) console.log(markdown(summaryTable(summaries)));
if (targets.length > 0) console.log(markdown({ title: "Targets", columns: TARGET_COLUMNS, rows: targets }));
