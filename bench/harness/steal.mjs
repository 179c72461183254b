// A virtual machine's host can withhold its cores, for seconds on end. Ratios measured meanwhile say little.
import { existsSync, readFileSync } from "node:fs";

const STAT = "/proc/stat";

function readTicks() {
  const ticks = readFileSync(STAT, "utf8").split(/\s+/, 9).slice(1).map(Number);
  return { stolen: ticks[7], all: ticks.reduce((sum, count) => sum + count) };
}

/** Returns a function that gives the share of all CPU time that was withheld since. Only Linux tells. */
export function watchSteal() {
  if (!existsSync(STAT)) return () => undefined;
  const before = readTicks();
  return () => {
    const { stolen, all } = readTicks();
    return (stolen - before.stolen) / (all - before.all || 1);
  };
}
