// Prints where the time of .cpuprofile files went, as self time by function.
import { readFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { markdown } from "./harness/report.mjs";

const PROJECT_URL = new URL("..", import.meta.url).href;

function selfTimes({ nodes, samples, timeDeltas }) {
  const frames = new Map(nodes.map(({ id, callFrame }) => [id, callFrame]));
  const functions = new Map();
  for (const [index, id] of samples.entries()) {
    const { functionName, url, lineNumber } = frames.get(id);
    // Idle time is mostly the other contenders' turns.
    if (functionName === "(idle)") continue;
    const name = functionName || "(anonymous)";
    const place = url && `${url.replace(PROJECT_URL, "").replace(/^.*node_modules\//, "")}:${lineNumber + 1}`;
    const key = `${name} ${url} ${lineNumber}`;
    if (!functions.has(key)) functions.set(key, { name, place, microseconds: 0 });
    // A sample lasts until the next one.
    functions.get(key).microseconds += timeDeltas[index + 1] ?? 0;
  }
  return [...functions.values()].toSorted((a, b) => b.microseconds - a.microseconds);
}

const { values, positionals: files } = parseArgs({
  allowPositionals: true,
  options: { top: { type: "string", default: "25" } },
});
if (files.length === 0 || !(Number(values.top) > 0)) {
  console.error("Usage: node bench/profile-summary.mjs FILE.cpuprofile... [--top=N]");
  process.exit(2);
}

for (const file of files) {
  const functions = selfTimes(JSON.parse(readFileSync(file, "utf8")));
  const busy = functions.reduce((sum, { microseconds }) => sum + microseconds, 0);
  const rows = functions
    .slice(0, Number(values.top))
    .map(({ name, place, microseconds }) => [
      `${((100 * microseconds) / busy).toFixed(1)}%`,
      microseconds / 1000,
      name,
      place,
    ]);
  const title = `${file}: ${Math.round(busy / 1000)} ms not idle`;
  console.log(markdown({ title, columns: ["Self", "ms", "Function", "Where"], rows }));
}
