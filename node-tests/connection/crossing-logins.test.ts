import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import { deployment } from "../support/deploys.js";
import { deferred, until } from "../support/waiting.js";

describe("a client that logs in again", () => {
  it("finishes a call on a draining server when both ends start a login as it closes", async () => {
    const [finish, verdict] = [deferred(), deferred()];
    const errors: unknown[] = [];
    let logins = 0;
    const site = await deployment((generation) => ({
      root: { slow: () => finish.promise, ping() {} },
      authenticate: async () => (generation === 1 && ++logins > 1 && (await verdict.promise), "ada"),
      onError: (error) => errors.push(error),
    }));
    const client = await site.connect({ auth: () => "token", reconnect: { holdCalls: 30_000 } });
    const slow = client.root.slow();
    await client.root.ping();
    const old = site.server;
    const [served] = old.connections;
    await site.up();

    // The client's LOGIN crosses the server's notice of closing and its ASK_LOGIN.
    site.relay.delay = 50;
    old.close();
    await setImmediate();
    await setImmediate();
    served.reauthenticate().catch(() => {});
    client.reauthenticate().catch(() => {});
    await until(() => logins > 1 && site.server.connections.length > 0);
    await client.root.ping();
    verdict.resolve();
    finish.resolve("done");
    expect(errors.map(String)).to.deep.equal([]);
    expect(await slow).to.equal("done");
  });
});
