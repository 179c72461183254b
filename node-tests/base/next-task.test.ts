import { execFileSync } from "node:child_process";
import { expect } from "chai";

it("the next task runs under the mock timers of node:test, even if they were on before farcall was loaded", () => {
  const script = `import { mock } from "node:test";
    mock.timers.enable();
    const { nextTask } = await import(${JSON.stringify(new URL("../../src/base/next-task.ts", import.meta.url))});
    nextTask(() => console.log("ran"));`;
  const flags = ["--import=tsx", "--no-warnings", "--input-type=module", "--eval", script];
  expect(execFileSync(process.execPath, flags, { encoding: "utf8" })).to.equal("ran\n");
});
