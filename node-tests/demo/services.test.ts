import { expect } from "chai";
import { startProcess } from "../support/processes.js";

describe("the services demo", () => {
  it("sells on through a crash and a restart of its peer, and ends by itself", async () => {
    const demo = startProcess(new URL("../../demo/services/main.ts", import.meta.url));
    let output = "";
    demo.child.stdout.on("data", (text) => (output += text));
    expect(await demo.exited, demo.stderr()).to.equal(0);
    expect(demo.stderr()).to.equal("");

    const [before, during, after] = output.split(/^demo +\| .*$/m);
    const [first, second] = Array.from(output.matchAll(/process (\d+) listens/g), (match) => match[1]);
    expect(second).not.to.equal(first);
    expect(before).to.include("asked the shop").and.include(`priced by process ${first}`);
    expect(during).to.include("the connection is reconnecting").and.include("$10.00 (list price, ");
    expect(after).to.include("a new session").and.include("asked the shop").and.include(`priced by process ${second}`);

    // One shop served every order.
    const orders = Array.from(output.matchAll(/order (\d+): sold/g), (match) => Number(match[1]));
    expect(orders).to.have.length.of.at.least(9);
    expect(orders).to.deep.equal(orders.map((_, index) => index + 1));
  });
});
