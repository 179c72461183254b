import { expect } from "chai";
import * as current from "farcall";
import { RMIIOFailureError, keep } from "farcall";
import { all } from "../../fixtures/calls/service.js";
import { afterTest } from "../../support/clean-up.js";
import { overSocket, startServer } from "../../support/connections.js";
import { Relay } from "../../support/relay.js";
import { loadRelease, released } from "../../support/release.js";
import { deferred, nextEvent, rejection, until } from "../../support/waiting.js";

const previous = await loadRelease("77ddf08");
/** A test that waited for this would time out. */
const draining = { drainStreams: true, closeTimeout: 600_000 };

/** Its second item comes when the test says so. */
function download() {
  const rest = deferred();
  async function* read() {
    yield "first";
    yield await rest.promise;
  }
  return { read, finish: () => rest.resolve("last") };
}

/** Starts to close, and resolves once the client's answer has arrived, after which only streams can delay the end. */
async function startClosing(server) {
  const [served] = server.connections;
  const { framesReceived } = served.statistics;
  const closed = server.closeWait();
  await until(() => served.statistics.framesReceived > framesReceived || served.state === "closed");
  await new Promise(setImmediate);
  return { closed, served };
}

describe("drainStreams", () => {
  for (const [name, farcall] of Object.entries({ current, "77ddf08": previous.farcall, "502d87a": released.farcall })) {
    it(`lets a download finish, for a client of ${name}`, async () => {
      const { read, finish } = download();
      const server = await startServer({ root: { read }, ...draining });
      const client = await farcall.connect<any>(server.url);
      afterTest(() => client.closeWait());
      const items = all(await client.root.read());
      const { closed, served } = await startClosing(server);
      expect(served.state).to.equal("closing");
      finish();
      expect(await items).to.deep.equal(["first", "last"]);
      await closed;
    });
  }

  it("is off by default", async () => {
    const { server, api } = await overSocket({ read: download().read }, { closeTimeout: 600_000 });
    const failure = rejection(all(await api.read()));
    await server.closeWait();
    expect(await failure).to.be.instanceOf(RMIIOFailureError);
  });

  it("cuts a stream at closeTimeout", async () => {
    const { server, api } = await overSocket({ read: download().read }, { drainStreams: true, closeTimeout: 50 });
    const failure = rejection(all(await api.read()));
    await server.closeWait();
    expect(await failure).to.be.instanceOf(RMIIOFailureError);
  });

  it("ends when the client stops reading", async () => {
    const { server, api } = await overSocket({ read: download().read }, draining);
    const stream = await api.read();
    const { closed } = await startClosing(server);
    await stream.return();
    await closed;
  });

  it("waits until an upload has been written and closed", async () => {
    const [written, closing, mayClose] = [[] as unknown[], deferred(), deferred()];
    const sink = { write: (item) => void written.push(item), close: () => (closing.resolve(), mayClose.promise) };
    const { server, api } = await overSocket({ open: () => new WritableStream(sink) }, draining);
    const writer = (await api.open()).getWriter();
    const { closed, served } = await startClosing(server);
    await writer.write("data");
    const uploaded = writer.close();
    await closing.promise;
    const { framesReceived } = served.statistics;
    await until(() => served.statistics.framesReceived > framesReceived);
    mayClose.resolve();
    await Promise.all([uploaded, closed]);
    expect(written).to.deep.equal(["data"]);
  });

  it("keeps the socket open until the end of a stream has arrived", async () => {
    const { read, finish } = download();
    const server = await startServer({ root: { read }, ...draining });
    const relay = await Relay.to(server.port);
    const client = await current.connect<any>(relay.url);
    afterTest(() => client.closeWait());
    const items = all(await client.root.read());
    const { closed, served } = await startClosing(server);
    relay.delay = 100;
    finish();
    await until(() => served.statistics.liveValues === 0);
    await new Promise(setImmediate);
    expect(served.state).to.equal("closing");
    expect(await items).to.deep.equal(["first", "last"]);
    await closed;
  });

  it("does not wait for kept streams, promises or signals, and the kept streams go on at the new server", async () => {
    const { read, finish } = download();
    const rootOf = (name: string) => ({
      read,
      async *events() {
        yield name;
        await new Promise(() => {});
      },
      nested: () => ({ feed: new ReadableStream() }),
      others: () => ({ never: new Promise(() => {}), signal }),
    });
    const { signal } = new AbortController();
    const { server, client, api } = await overSocket(rootOf("old"), draining, { reconnect: { minDelay: 5 } });
    const { port } = server;
    const events: any = await keep(client, () => api.events());
    const held = [await keep(client, () => api.nested()), await api.others()];
    expect((await events.next()).value).to.equal("old");
    const items = all(await api.read());
    const moved = nextEvent(client, "session");
    const { closed } = await startClosing(server);
    await startServer({ root: rootOf("new"), port });
    finish();
    expect(await items).to.deep.equal(["first", "last"]);
    await Promise.all([closed, moved]);
    expect((await events.next()).value).to.equal("new");
    expect(held).to.have.length(2);
  });

  it("does not delay a client that closes", async () => {
    const { client, api } = await overSocket({ read: download().read }, draining, { closeTimeout: 600_000 });
    const failure = rejection(all(await api.read()));
    await client.closeWait();
    expect(await failure).to.be.instanceOf(current.RMIResourceUnavailableError);
  });
});
