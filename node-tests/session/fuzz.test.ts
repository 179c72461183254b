import { expect } from "chai";
import { fuzz } from "../fixtures/fuzz/run.js";

describe("generated and mutated frames", () => {
  it("harm neither a server with a 256 MB heap, nor its other client, nor a client that gets them", async () => {
    const endings = await fuzz(0, 1000);
    // The cases must get far enough to meet each kind of check.
    expect(endings).to.include.keys("RMI_PROTOCOL", "RMI_LIMIT", "RMI_TRANSFER");
  }).timeout(180_000);
});
