// A longer run of the fuzzer that the tests use, with a mix of heavy clients and some simulations after each round:
// npm run fuzz -- [--seconds=300] [--first=N] [--count=N] [--programs=N]
import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import fc from "fast-check";
import { fuzzJson } from "../node-tests/fixtures/fuzz/json.js";
import { fuzz } from "../node-tests/fixtures/fuzz/run.js";
import { loads } from "../node-tests/fixtures/loads/loads.js";
import { besiege } from "../node-tests/fixtures/loads/run.js";
import { current } from "../node-tests/fixtures/simulation/library.js";
import { simulate } from "../node-tests/fixtures/simulation/run.js";
import { cleanUp } from "../node-tests/support/clean-up.js";
import "../node-tests/support/printed.js";

const { values } = parseArgs({
  options: {
    seconds: { type: "string", default: "300" },
    first: { type: "string", default: `${randomInt(2 ** 30)}` },
    count: { type: "string", default: "10000" },
    programs: { type: "string", default: "100" },
  },
});
const [seconds, start, count, programs] = [values.seconds, values.first, values.count, values.programs].map(Number);
if (![seconds, start, count, programs].every((value) => Number.isSafeInteger(value) && value >= 0)) {
  console.error("--seconds, --first, --count and --programs take whole numbers");
  process.exit(2);
}

async function simulateFrom(firstSeed: number): Promise<{ steps: number; calls: number }> {
  const totals = { steps: 0, calls: 0 };
  for (let seed = firstSeed; seed < firstSeed + programs; seed++) {
    const { violations, steps, calls, report } = await simulate(current, seed);
    if (violations.length > 0) throw new Error(report);
    totals.steps += steps.length;
    totals.calls += calls;
  }
  return totals;
}

const deadline = performance.now() + 1000 * seconds;
let first = start;
try {
  do {
    console.log(`Cases ${first} to ${first + count - 1} passed:`, await fuzz(first, count).finally(cleanUp));
    console.log("JSON requests, by status:", await fuzzJson(first, count).finally(cleanUp));
    const kinds = fc.sample(fc.constantFrom(...Object.keys(loads)), { seed: first, numRuns: 10 });
    console.log(`Heavy clients (${kinds.join("; ")}):`, await besiege(kinds).finally(cleanUp));
    console.log(`Simulations ${first} to ${first + programs - 1} passed:`, await simulateFrom(first));
    first += Math.max(count, programs);
  } while (performance.now() < deadline);
} catch (error) {
  console.error(error);
  console.error(
    `To run these cases again: npm run fuzz -- --seconds=0 --first=${first} --count=${count} --programs=${programs}`,
  );
  process.exitCode = 1;
}
