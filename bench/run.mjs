// Runs the benchmarks, and prints Markdown on stdout and progress on stderr. See README.md in this folder.
import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { basename, join } from "node:path";
import { parseArgs } from "node:util";
import { buildRelease } from "../scripts/release.mjs";
import { contenderNames, peers } from "./contenders/index.mjs";
import { measure, SLICE_MS, WARM_UP_MS } from "./harness/driver.mjs";
import { judge, markdown, rateTable, TARGET_COLUMNS } from "./harness/report.mjs";
import { watchSteal } from "./harness/steal.mjs";
import { workloads } from "./workloads.mjs";

const scenarios = readdirSync(join(import.meta.dirname, "scenarios"))
  .filter((file) => file.endsWith(".mjs"))
  .map((file) => basename(file, ".mjs"));
const allNames = [...Object.keys(workloads), ...scenarios];

const USAGE = `Usage: node bench/run.mjs [names...] [--only=farcall,birpc] [--slices=N] [--profile=DIR]
Names: ${allNames.join(", ")}
Contenders: ${contenderNames.join(", ")}`;

function readCommandLine() {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: {
      only: { type: "string" },
      slices: { type: "string", default: "7" },
      profile: { type: "string" },
      help: { type: "boolean" },
    },
  });
  const names = positionals.length > 0 ? positionals : allNames;
  const only = values.only?.split(",") ?? contenderNames;
  for (const name of names) if (!allNames.includes(name)) throw new Error(`Unknown name "${name}".`);
  for (const name of only) if (!contenderNames.includes(name)) throw new Error(`Unknown contender "${name}".`);
  if (!/^[1-9]\d*$/.test(values.slices)) throw new Error("--slices takes a whole number above 0.");
  return { names, only, slices: Number(values.slices), profile: values.profile, help: values.help };
}

function describeSetup({ slices, profile }) {
  const versions = [...peers, "ws"].map((name) => {
    const folder = join(import.meta.dirname, "node_modules", name === "trpc" ? "@trpc/server" : name);
    return `${name} ${JSON.parse(readFileSync(join(folder, "package.json"), "utf8")).version}`;
  });
  return [
    `Node ${process.versions.node} on ${process.platform}, ${availableParallelism()} cores (${cpus()[0]?.model}); ${versions.join(", ")}.`,
    `A rate is the median of ${slices} slices of ${SLICE_MS} ms, taken in turns after ${WARM_UP_MS} ms of warm-up; its spread is half the interquartile range.`,
    "CPU is client plus server. Bytes are both directions at the TCP socket.",
    ...(profile ? ["**farcall ran under the profiler, which slows it.**"] : []),
  ].join("\n");
}

/** Gives a workload the form of a scenario module. */
function asScenario(name, workload) {
  return {
    contenders: workload.contenders,
    async default({ contenders, slices, profile }) {
      if (contenders.includes("farcall-release")) buildRelease();
      const entrants = contenders.map((contender) => ({
        contender,
        workload,
        profile: profile && contender === "farcall" ? { folder: profile, name } : undefined,
      }));
      const results = await measure(entrants, { slices });
      return {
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

/** Prints the table of one workload or scenario, and returns its rows for the table of targets. */
async function runOne(name, { only, slices, profile }) {
  const scenario = name in workloads ? asScenario(name, workloads[name]) : await import(`./scenarios/${name}.mjs`);
  const contenders = (scenario.contenders ?? ["farcall"]).filter((contender) => only.includes(contender));
  if (contenders.length === 0) {
    console.error(`${name}: left out, since --only names none of its contenders`);
    return [];
  }
  const start = performance.now();
  const steal = watchSteal();
  const table = await scenario.default({ contenders, slices, profile });
  for (const { contender, error } of table.failures ?? []) reportFailure(`${name}: ${contender}`, error);
  console.error(`${name}: ${Math.round((performance.now() - start) / 1000)} s`);
  console.log(markdown(table));
  const stolen = steal();
  if (stolen) console.log(`The host withheld ${(stolen * 100).toFixed(1)}% of the CPU time.\n`);
  return table.targets ?? [];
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
const targets = [];
for (const name of options.names) {
  try {
    targets.push(...(await runOne(name, options)));
  } catch (error) {
    reportFailure(name, error);
  }
}
if (targets.length > 0) console.log(markdown({ title: "Targets", columns: TARGET_COLUMNS, rows: targets }));
