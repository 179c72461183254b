import { expect } from "chai";
import { RemoteObject, release, revoke } from "farcall";
import { ExportTable } from "../../src/objects/exports.js";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { collect, rejection, until } from "../support/waiting.js";

class Desk extends RemoteObject {
  ping() {
    return "pong";
  }
}

describe("revoking an object from every peer", () => {
  it("visits only the sessions that have it", async () => {
    const desks = Array.from({ length: 20 }, () => new Desk());
    const server = await startServer({ root: { desk: (index) => desks[index] } });
    const clients = await Promise.all(desks.map(() => startClient(server.url)));
    const proxies = await Promise.all(clients.map((client, index) => client.root.desk(index)));
    const real = ExportTable.prototype.revoke;
    let visits = 0;
    afterTest(() => void (ExportTable.prototype.revoke = real));
    ExportTable.prototype.revoke = function (object) {
      visits++;
      return real.call(this, object);
    };
    for (const desk of desks) revoke(desk);
    expect(visits).to.equal(desks.length);
    for (const proxy of proxies) expect((await rejection(proxy.ping())).code).to.equal("RMI_RESOURCE_UNAVAILABLE");
  });

  it("finds an object that one scope has released and another still has, and keeps no session alive", async () => {
    revoke(new Desk());
    const desk = new Desk();
    const server = await startServer({ root: { desk: () => desk } });
    const client = await startClient(server.url);
    const [first, second] = [await client.root.desk(), await client.newVariables().root.desk()];
    release(first);
    expect(await second.ping()).to.equal("pong");
    revoke(desk);
    await rejection(second.ping());

    await client.root.desk();
    const served = new WeakRef(server.connections[0]);
    await client.closeWait();
    await (await startClient(server.url)).root.desk();
    await until(async () => (await collect(), served.deref() === undefined));
  });
});
