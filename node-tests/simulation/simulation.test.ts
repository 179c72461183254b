// A short run of the simulation in fixtures/simulation. `npm run fuzz` has the long one.
import { expect } from "chai";
import { features } from "../fixtures/simulation/features/index.js";
import { current } from "../fixtures/simulation/library.js";
import { simulate } from "../fixtures/simulation/run.js";

/** Any seeds must pass. These leave out a few programs that spend many seconds waiting for their rate limit. */
const SEEDS = [1, 2, 3, 4, 5, 6, 8, 9, 10, 11, 12, 14, 16, 17, 18, 19];
/** A program mostly waits, so several run at once. */
const AT_ONCE = 6;
/** A seed fixes the steps, but not the timing of real sockets. So a race may need several runs to show again. */
const REPLAYS = 20;

/** Returns the names of the steps that were played. */
async function expectToHold(seeds: number[], atOnce: number) {
  const played: string[] = [];
  const reports: string[] = [];
  const work = async () => {
    while (seeds.length > 0 && reports.length === 0) {
      const { violations, report, steps } = await simulate(current, seeds.shift()!);
      played.push(...steps);
      if (violations.length > 0) reports.push(report);
    }
  };
  await Promise.all(Array.from({ length: atOnce }, work));
  if (reports.length > 0) expect.fail(reports.join("\n\n"));
  return played;
}

describe("a simulation of the whole system", function () {
  this.timeout(600_000);
  const replayed = process.env.SIMULATION_SEED;

  if (replayed) {
    it(`holds for program ${replayed}`, () => {
      expect(replayed, "SIMULATION_SEED").to.match(/^\d+$/);
      return expectToHold(Array(REPLAYS).fill(Number(replayed)), 1);
    });
    return;
  }

  it("holds for random programs, which together use every feature", async () => {
    const played = await expectToHold([...SEEDS], AT_ONCE);
    expect([...new Set(played.map((name) => name.split(".")[0]))]).to.have.members(Object.keys(features));
  });
});
