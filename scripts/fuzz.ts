// A longer run of the fuzzer that the tests use, with a mix of heavy clients after each round:
// npm run fuzz -- [--seconds=300] [--first=N] [--count=N]
import { randomInt } from "node:crypto";
import { parseArgs } from "node:util";
import fc from "fast-check";
import { fuzzJson } from "../node-tests/fixtures/fuzz/json.js";
import { fuzz } from "../node-tests/fixtures/fuzz/run.js";
import { loads } from "../node-tests/fixtures/loads/loads.js";
import { besiege } from "../node-tests/fixtures/loads/run.js";
import { cleanUp } from "../node-tests/support/clean-up.js";

const { values } = parseArgs({
  options: {
    seconds: { type: "string", default: "300" },
    first: { type: "string", default: `${randomInt(2 ** 30)}` },
    count: { type: "string", default: "10000" },
  },
});
const [seconds, start, count] = [values.seconds, values.first, values.count].map(Number);
if (![seconds, start, count].every((value) => Number.isSafeInteger(value) && value >= 0)) {
  console.error("--seconds, --first and --count take whole numbers");
  process.exit(2);
}

const deadline = performance.now() + 1000 * seconds;
let first = start;
try {
  do {
    console.log(`Cases ${first} to ${first + count - 1} passed:`, await fuzz(first, count).finally(cleanUp));
    console.log("JSON requests, by status:", await fuzzJson(first, count).finally(cleanUp));
    const kinds = fc.sample(fc.constantFrom(...Object.keys(loads)), { seed: first, numRuns: 10 });
    console.log(`Heavy clients (${kinds.join("; ")}):`, await besiege(kinds).finally(cleanUp));
    first += count;
  } while (performance.now() < deadline);
} catch (error) {
  console.error(error);
  console.error(`To run these cases again: npm run fuzz -- --seconds=0 --first=${first} --count=${count}`);
  process.exitCode = 1;
}
