import { expect } from "chai";
import { compile } from "../support/compiler.js";

describe("a pool's types", () => {
  it("follow those of the API, or of the stub class", async () => {
    expect(await compile([new URL("../fixtures/pool/types.ts", import.meta.url)])).to.deep.equal([]);
  });
});
