import { expect } from "chai";
import { startProcess } from "../support/processes.js";

describe("the services demo", () => {
  it("sells on through the crash of one replica, of all, and a restart, and ends by itself", async () => {
    const demo = startProcess(new URL("../../demo/services/main.ts", import.meta.url));
    let output = "";
    demo.child.stdout.on("data", (text) => (output += text));
    expect(await demo.exited, demo.stderr()).to.equal(0);
    expect(demo.stderr()).to.equal("");

    const [before, oneDead, allDead, after] = output.split(/^demo +\| .*$/m);
    const [first, second] = Array.from(output.matchAll(/A, process (\d+), listens/g), (match) => match[1]);
    expect(second).not.to.equal(first);
    expect(before).to.include("asked the shop").and.include(`priced by A, process ${first}`);
    for (const part of [before, oneDead]) expect(part).to.include("priced by B").and.include("priced by C");
    expect(oneDead).to.include("healthy replicas: 2").and.not.include("list price");
    expect(allDead).to.include("$10.00 (list price, ").and.include("healthy replicas: 0");
    expect(after).to.include("A asked the shop").and.include(`priced by A, process ${second}`);

    // One shop served every order.
    const orders = Array.from(output.matchAll(/order (\d+): sold/g), (match) => Number(match[1]));
    expect(orders).to.have.length.of.at.least(16);
    expect(orders).to.deep.equal(orders.map((_, index) => index + 1));
  });
});
