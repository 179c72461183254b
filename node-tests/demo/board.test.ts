import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "chai";
import { node } from "../support/package.js";
import { projectRoot } from "../support/processes.js";

const read = (path: string) => readFileSync(join(projectRoot, path), "utf8");
const lines = (code: string) => code.trim().replaceAll(/^ +/gm, "");

describe("the guide's board", () => {
  it("passes its own unit tests", async () => {
    const report = await node(projectRoot, "--import=tsx", "--test-reporter=tap", "demo/board/board.test.ts");
    expect(report)
      .to.match(/^# pass [1-9]/m)
      .and.include("# fail 0");
  });

  it("has the code that the guide shows", () => {
    const blocks = [...read("docs/how-to/build-a-react-app.md").matchAll(/^```tsx\n\/\/ (\S+)\n(.*?)^```$/gms)];
    expect(blocks).to.have.length(read("docs/how-to/build-a-react-app.md").split("```tsx").length - 1).and.not.be.empty;
    for (const [, path, code] of blocks) {
      for (const part of code.split(/^ *\/\/ …\n/m)) expect(lines(read(`demo/board/${path}`))).to.include(lines(part));
    }
  });
});
