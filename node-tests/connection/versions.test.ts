import { expect } from "chai";
import { overSocket } from "../support/connections.js";
import { deployment } from "../support/deploys.js";

describe("the version option", () => {
  it("arrives at the other end, from both ends", async () => {
    const { client, served } = await overSocket({}, { version: "server 2" }, { version: "page 1" });
    expect([client.peer.version, served.peer.version]).to.deep.equal(["server 2", "page 1"]);
    expect((await overSocket({})).client.peer).to.deep.equal({ name: "" });
  });

  it('fires "version" when a new session states another one than the last that was stated', async () => {
    const versions = [undefined, "a", "a", undefined, "a", "b", undefined, "c"];
    const world = await deployment((generation) => ({ root: {}, version: versions[generation - 1] }));
    const client = await world.connect();
    const events: unknown[] = [];
    client.on("version", (version) => events.push([version, client.peer.version]));
    for (const version of versions.slice(1)) {
      await world.roll(client);
      expect(client.peer.version).to.equal(version);
    }
    expect(events).to.deep.equal([
      ["b", "b"],
      ["c", "c"],
    ]);
  });
});
