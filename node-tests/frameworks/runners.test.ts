// No runner has a configuration file. The flags choose the tests and the environment, as a comment in a test file would.
import { expect } from "chai";
import { INSTALL_TIMEOUT, node } from "../support/package.js";
import { installed, tool } from "./support.js";

/** For a busy machine. */
const PATIENCE = "--testTimeout=60000";

/** Both runners report in this form, and end with another code than 0 if a test fails or an error is unhandled. */
function expectAllPassed(output: string, atLeast: number) {
  const { numPassedTests, numTotalTests } = JSON.parse(output.slice(output.indexOf('{"num')));
  expect(numPassedTests).to.equal(numTotalTests).and.be.at.least(atLeast);
}

describe("test runners with no settings", function () {
  this.timeout(INSTALL_TIMEOUT);
  let folder: string;
  before(async () => (folder = await installed("runners")));
  const jest = (...flags: string[]) =>
    node(folder, tool("jest/bin/jest.js"), "--json", "--no-cache", PATIENCE, ...flags);

  for (const environment of ["node", "jsdom"]) {
    it(`Jest, in ${environment}`, async () => {
      expectAllPassed(await jest(`--env=${environment}`, "jest/"), 40);
    });

    it(`Vitest, in ${environment}`, async () => {
      const flags = ["run", `--environment=${environment}`, "--reporter=json", PATIENCE, "vitest/"];
      expectAllPassed(await node(folder, tool("vitest/vitest.mjs"), ...flags), 40);
    });
  }

  it("Jest, with timers that are fake before farcall is loaded", async () => {
    const flags = [
      "--env=jsdom",
      `--fakeTimers={"enableGlobally":true}`,
      "--testNamePattern=with fake timers",
      "jest/",
    ];
    const { numPassedTests } = JSON.parse(await jest(...flags));
    expect(numPassedTests).to.be.at.least(20);
  });

  it("Jest with React Testing Library, on the hooks", async () => {
    expectAllPassed(await jest("react/"), 17);
  });

  it("Jest with ts-jest, which checks the types as CommonJS", async () => {
    expectAllPassed(await jest("--preset=ts-jest", "typed/"), 3);
  });
});
