import { expect } from "chai";
import { httpBatch } from "farcall";
import { Api, serverOptions } from "../runtimes/api.js";
import { checks, runChecks } from "../runtimes/checks.js";
import { startClient, startServer } from "../support/connections.js";
import { Relay } from "../support/relay.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";
import { OLDEST_DATE, startWorker } from "../support/workerd.js";

async function addressesOf(port: number, path: string) {
  const relay = await Relay.to(port);
  relay.cutAfter = () => 20_000;
  return { url: `ws://127.0.0.1:${port}${path}`, flakyUrl: relay.url + path };
}

const startNodeServer = () => startServer({ ...serverOptions, root: () => new Api() });
function expectPassed(results: object) {
  const failures = Object.entries(results).filter(([, failure]) => failure !== null);
  expect(failures, failures.join("\n")).to.have.length(0);
}

describe("in workerd", function () {
  this.timeout(120_000);

  it("a Worker passes the core suite, but for resuming", async () => {
    const { port, output } = await startWorker(OLDEST_DATE);
    expectPassed(await runChecks({ url: `ws://127.0.0.1:${port}/worker` }));
    expect(output()).to.not.match(/different request|Uncaught/i);
  });

  it("a Durable Object passes the core suite", async () => {
    const { port } = await startWorker();
    expectPassed(await runChecks(await addressesOf(port, "/room")));
  });

  it("a client passes the core suite", async () => {
    const [{ ask }, server] = await Promise.all([startWorker(), startNodeServer()]);
    const results = await ask("checks", await addressesOf(server.port, "/rpc"));
    expect(results).to.have.keys(Object.keys(checks));
    expectPassed(results);
  });

  it("a Topic spans the clients of a Durable Object, and says so in a Worker", async () => {
    const { url } = await startWorker();
    const pair = (path: string) => Promise.all([startClient(url + path), startClient(url + path)]);
    const [listener, speaker] = await pair("/room");
    const heard = deferred();
    await listener.root.listen(heard.resolve);
    await speaker.root.say("hello");
    expect(await heard.promise).to.equal("hello");

    const [first, second] = await pair("/worker");
    await first.root.listen(() => {});
    const error = await rejection(second.root.say("hello"));
    expect(error).to.include({ code: "RMI_CONFIGURATION" });
    expect(error.message).to.include("in a Durable Object");
    expect(await first.root.add(1)).to.equal(1);
  });

  it("a Worker's clients do not depend on each other's requests", async () => {
    const { url } = await startWorker(OLDEST_DATE);
    const work = async (index: number) => {
      const client = await startClient(`${url}/worker`, { reconnect: false });
      for (let n = 0; n <= index; n++) expect(await client.root.same(new Uint8Array(50_000))).to.have.length(50_000);
      expect(await httpBatch<Api>(`${url}/worker`).same(new Uint8Array(500_000))).to.have.length(500_000);
      await client.closeWait();
    };
    await Promise.all(Array.from({ length: 12 }, (_, index) => work(index)));
  });

  it("a Worker can end a connection of another request", async () => {
    const { url } = await startWorker();
    const [victim, moderator] = [await startClient(`${url}/worker`), await startClient(`${url}/worker`)];
    const closed = nextEvent(victim, "close");
    await moderator.root.kickOthers();
    expect(await closed).to.include({ reason: "kicked" });
  });

  it("a Worker lets go of a session whose socket breaks, and its client gets a new one", async () => {
    const { port } = await startWorker();
    const relay = await Relay.to(port);
    const client = await startClient(`${relay.url}/worker`, { reconnect: { minDelay: 1 } });
    relay.cut();
    await nextEvent(client, "session");
    await until(async () => (await client.root.totals()).connections === 1);
  });

  it("a connection that is cached across requests says what to do, and a batch root just works", async () => {
    const [{ ask }, server] = await Promise.all([startWorker(), startNodeServer()]);
    expect(await ask("cached", server.url)).to.equal(1);
    const error = await ask("cached", server.url);
    expect(error).to.include({ code: "RMI_CONFIGURATION" });
    expect(error.message).to.include("Connect in each request");
    expect(await Promise.all([1, 2, 3, 4].map(() => ask("batches", server.url)))).to.deep.equal([1, 1, 1, 1]);
  });

  it("an idle connection holds no timer with the heartbeat off", async () => {
    const { url, ask } = await startWorker();
    const client = await startClient(`${url}/room/quiet`, { heartbeat: { interval: Infinity } });
    await client.root.listen(() => {});
    await client.root.apply(() => {}, await client.root.counter());
    await until(async () => (await ask("timers")) === 0);
    await startClient(`${url}/room`);
    expect(await ask("timers")).to.be.above(0);
  });
});
