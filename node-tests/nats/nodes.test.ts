import { expect } from "chai";
import { startNatsNodes } from "../support/nats.js";

describe("the tests' NATS clusters", () => {
  it("have route ports of their own, which the system gives to no other socket", async () => {
    const clusters = await Promise.all([1, 2, 3].map(() => startNatsNodes(2)));
    const ports = clusters.flatMap(({ nodes }) => nodes.map(({ clusterPort }) => clusterPort));
    expect(new Set(ports).size).to.equal(6);
    // Linux picks from here on, and other systems from higher still.
    expect(Math.max(...ports)).to.be.below(32_768);
  });
});
