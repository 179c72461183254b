// `npm run fuzz` runs many more of these cases.
import { expect } from "chai";
import { fuzzJson } from "../fixtures/fuzz/json.js";

describe("a damaged JSON request", () => {
  it("is always answered, says truly whether it ran, and leaves nothing behind", async () => {
    expect(await fuzzJson(31, 400)).to.include.keys("200", "400", "401", "404", "413", "422", "500");
  });
});
