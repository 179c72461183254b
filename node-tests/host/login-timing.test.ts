import { randomBytes } from "node:crypto";
import { expect } from "chai";
import { connect } from "farcall";
import { afterTest } from "../support/clean-up.js";
import { overSocket, startServer } from "../support/connections.js";
import { Relay } from "../support/relay.js";
import { loadRelease } from "../support/release.js";
import { deferred, rejection, until } from "../support/waiting.js";

const previous = await loadRelease("77ddf08");

describe("a token that has expired by the server's clock, and that authenticate still accepts,", () => {
  it("is asked for again at once, and then once a second", async () => {
    const times: number[] = [];
    const expires = Date.now() - 1000;
    await overSocket(
      {},
      {
        authenticate: () => (times.push(performance.now()), { expires }),
        reauthenticateAfter: ({ expires }: any) => expires - Date.now(),
      },
    );
    await until(() => times.length >= 3);
    expect(times[2] - times[1]).to.be.above(900);
  });
});

describe("a login on a slow link", () => {
  // The data takes more than twice the time that a login may take.
  const [connectionTimeout, size, bytesPerSecond] = [500, 600_000, 500_000];

  async function slowLink(open: typeof connect, clientOptions: object = {}) {
    const started = deferred();
    const root = { upload: (bytes) => bytes.length, download: () => (started.resolve(), randomBytes(size)) };
    const server = await startServer({ profile: "public", root, authenticate: () => "ada", connectionTimeout });
    const relay = await Relay.to(server.port);
    const client: any = await open(relay.url, { waitForServer: true, ...clientOptions });
    afterTest(() => client.abort());
    relay.bytesPerSecond = bytesPerSecond;
    return { client, relay, started: started.promise, served: server.connections[0] as any };
  }

  for (const [age, open] of [
    ["this", connect],
    ["a released", previous.farcall.connect],
  ] as const) {
    it(`waits behind an upload and a download of a client of ${age} version`, async () => {
      const [up, down] = await Promise.all([slowLink(open), slowLink(open)]);
      const transfers = [up.client.root.upload(randomBytes(size)), down.client.root.download()];
      await down.started;
      await until(() => down.served.statistics.bytesSent > size);
      await Promise.all([up.served.reauthenticate(), down.served.reauthenticate()]);
      const [uploaded, downloaded] = await Promise.all(transfers);
      expect([uploaded, downloaded.length]).to.deep.equal([size, size]);
    });
  }

  it("sends nothing new to a client that is overdue, and ends it if no login follows the data", async () => {
    const pushed: unknown[] = [];
    let logins = 0;
    const auth = () => (logins++ === 0 ? "token" : new Promise(() => {}));
    const { client, served, started } = await slowLink(connect, { auth, root: { push: (news) => pushed.push(news) } });
    const download = client.root.download();
    await started;
    await until(() => served.statistics.bytesSent > size);
    const verdict = rejection(served.reauthenticate());
    await download;
    const push = rejection(served.root.push("news"));
    expect((await verdict).message).to.include("connectionTimeout");
    expect([(await push).outcome, pushed]).to.deep.equal(["not-run", []]);
  });
});
