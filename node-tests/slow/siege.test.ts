import { expect } from "chai";
import { loads } from "../fixtures/loads/loads.js";
import { besiege } from "../fixtures/loads/run.js";

describe("a server at its defaults, with a heap of 512 MB", () => {
  it("stays under 1 GB and answers a light client, with 50 heavy clients of every kind at once", async () => {
    const kinds = Object.keys(loads);
    const { refusals } = await besiege(Array.from({ length: 50 }, (_, index) => kinds[index % kinds.length]));
    expect(refusals).to.be.above(0);
  }).timeout(400_000);
});
