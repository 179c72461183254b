import { expect } from "chai";
import { compile } from "../../support/compiler.js";

describe("the types of pipeline and oneWay", () => {
  it("allow what works, and refuse what does not", async () => {
    expect(await compile([new URL("../../fixtures/calls/types.ts", import.meta.url)])).to.deep.equal([]);
  });
});
