// A short run of the simulation in fixtures/simulation. `npm run fuzz` has the long one.
import { expect } from "chai";
import { current } from "../fixtures/simulation/library.js";
import { simulate } from "../fixtures/simulation/run.js";

const replayed = process.env.SIMULATION_SEED;
const seeds = replayed ? [Number(replayed)] : [1, 2, 3, 4, 5, 6, 7, 8, 9, 10];

describe("a simulation of the whole system", function () {
  this.timeout(300_000);

  for (const seed of seeds) {
    it(`holds for program ${seed}`, async () => {
      const { violations, report } = await simulate(current, seed);
      if (violations.length > 0) expect.fail(report);
    });
  }
});
