// Runs the Fastify example of the manual.
import { EventEmitter } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "chai";
import { connectPool } from "farcall/pool";
import { RMIServer } from "farcall/server";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { projectRoot } from "../support/processes.js";
import { installLibraries, library } from "../support/value-libraries.js";
import { deferred, until } from "../support/waiting.js";

const AsyncFunction = (async () => {}).constructor as FunctionConstructor;

describe("a pool in a Fastify app", () => {
  before(installLibraries);

  it("serves requests, and closes on SIGTERM after the one in progress", async () => {
    const page = readFileSync(join(projectRoot, "docs/how-to/call-a-replicated-service.md"), "utf8");
    const code = /## With Fastify.*?```js\n(.*?)```/s.exec(page)![1].replace("8456", "0");
    const count = deferred();
    const replica = await startServer({ root: { count: () => count.promise } });
    const app = library("fastify")();
    afterTest(() => app.close());
    const given = {
      app,
      connectPool,
      RMIServer,
      addresses: [replica.url],
      Stock: undefined,
      root: { add: (a, b) => a + b },
      process: new EventEmitter(),
    };
    await new AsyncFunction(...Object.keys(given), code)(...Object.values(given));

    const get = (path: string) =>
      fetch(app.listeningOrigin + path, { headers: { connection: "close" } }).then((response) => response.text());
    const client = await startClient(`${app.listeningOrigin}/rpc`);
    expect([await get("/ready"), await client.root.add(1, 2)]).to.deep.equal(["ready", 3]);

    const request = get("/stock/tea");
    await until(() => replica.statistics.runningCalls === 1);
    given.process.emit("SIGTERM");
    await until(() => !app.server.listening);
    expect(replica.connections[0].state).to.equal("open");
    count.resolve(12);
    expect(await request).to.equal("12");
    await until(() => replica.connections.length === 0);
  });
});
