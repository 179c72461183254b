// Repeats a measurement until enough runs count, by the rule in bench/README.md.
import { watchSteal } from "./steal.mjs";

/** A run counts if the host withheld at most this share of the CPU time. */
const MAX_STOLEN = 0.03;
/** For each run that is wanted. */
const ATTEMPTS = 3;

/** Gives `{ counted, discarded }`: the results that count, and how many did not. With no `runs`, one counts regardless. */
export async function repeat(measureOnce, runs) {
  if (!runs) return { counted: [await measureOnce()], discarded: 0 };
  const counted = [];
  let attempts = 0;
  for (; counted.length < runs && attempts < ATTEMPTS * runs; attempts++) {
    const steal = watchSteal();
    const results = await measureOnce();
    // A failure is no matter of noise, and must not be outvoted.
    if (results.some(({ error }) => error)) return { counted: [results], discarded: attempts };
    if ((steal() ?? 0) <= MAX_STOLEN) counted.push(results);
  }
  if (counted.length === 0) throw new Error(`The host withheld over ${100 * MAX_STOLEN}% in all ${attempts} runs`);
  return { counted, discarded: attempts - counted.length };
}
