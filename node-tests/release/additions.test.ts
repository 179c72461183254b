// The negotiated additions to the protocol, between each release that has them and the current version.
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { decode } from "cborg";
import { expect } from "chai";
import { WebSocketServer } from "ws";
import { listen } from "../fixtures/release/networks.js";
import { bothWays, pairs, type Version } from "../fixtures/release/versions.js";
import { afterTest } from "../support/clean-up.js";
import { RawPeer, raise } from "../support/raw-peer.js";
import { Relay } from "../support/relay.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

async function connect({ farcall }: Version, url: string, options = {}) {
  const reconnect = { minDelay: 2, maxDelay: 20 };
  const connection = await farcall.connect<any>(url, { closeTimeout: 0, reconnect, ...options });
  afterTest(() => connection.abort());
  return connection;
}

async function helloOf(version: Version) {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0 });
  afterTest(() => server.close());
  await once(server, "listening");
  const failed = rejection(connect(version, `ws://127.0.0.1:${(server.address() as AddressInfo).port}`));
  const [socket] = await once(server, "connection");
  const [bytes] = await once(socket, "message");
  socket.terminate();
  await failed;
  return raise(decode(bytes)[2], 4);
}

async function welcomeOf(version: Version) {
  return (await RawPeer.connect((await listen(version, { root: {} })).url)).welcome;
}

// A peer that stopped offering an addition would often only be slower, which no call would show.
for (const { oldVersion, newVersion } of pairs) {
  describe(`the current version offers every addition that ${oldVersion.name} offers`, () => {
    for (const [message, greetingOf] of Object.entries({ HELLO: helloOf, WELCOME: welcomeOf })) {
      it(`in its ${message}`, async () => {
        const offered = Object.entries(await greetingOf(oldVersion)).filter(([, value]) => value === true);
        expect(offered).to.not.be.empty;
        expect(await greetingOf(newVersion)).to.include(Object.fromEntries(offered));
      });
    }
  });
}

for (const [client, server] of bothWays.filter((both) => both.every(({ name }) => name !== "502d87a"))) {
  const { keep, mapRemote, pipeline, withOptions, httpBatch } = client.farcall;
  const { currentCall, remote, revoke } = server.farcall;

  const user = (id: number) => remote({ name: () => `user ${id}` });
  const api = { same: (value: unknown) => value, users: () => [1, 2, 3].map(user), user };

  async function open(root: object = api, serverOptions = {}, clientOptions = {}) {
    return connect(client, (await listen(server, { root, ...serverOptions })).url, clientOptions);
  }

  describe(`a ${client.name} client and a ${server.name} server`, () => {
    it("send fractions as hundredths", async () => {
      const connection = await open();
      const prices = Array.from({ length: 1000 }, (_, n) => ({ price: (2 * n + 1) / 100 }));
      expect(await connection.root.same(prices)).to.deep.equal(prices);
      // A float takes 9 bytes.
      const { bytesSent, bytesReceived } = connection.statistics;
      expect(Math.max(bytesSent, bytesReceived)).to.be.below(7000);
    });

    it("send the Fetch types and resizable buffers", async () => {
      const { root } = await open();
      const [headers, query, request, response, buffer] = await root.same([
        new Headers({ a: "1" }),
        new URLSearchParams("b=2"),
        new Request("http://127.0.0.1/c", { method: "POST", body: "asked" }),
        new Response("answered", { status: 201 }),
        new ArrayBuffer(2, { maxByteLength: 8 }),
      ]);
      expect([headers.get("a"), query.get("b"), buffer.maxByteLength]).to.deep.equal(["1", "2", 8]);
      expect([await request.text(), await response.text(), response.status]).to.deep.equal(["asked", "answered", 201]);
    });

    it("compress large messages", async () => {
      const { port } = await listen(server, { root: api, compression: true });
      const relay = await Relay.to(port);
      relay.cutAfter = () => 50_000;
      const { root } = await connect(client, relay.url, { compression: true, reconnect: false });
      const text = "the same words again ".repeat(20_000);
      expect((await root.same(text)) === text).to.equal(true);
    });

    it("run mapRemote", async () => {
      const root: any = pipeline((await open()).root);
      expect(await mapRemote(root.users(), (each: any) => each.name())).to.deep.equal(["user 1", "user 2", "user 3"]);
    });

    it("revoke an object", async () => {
      const object = user(1);
      const connection = await open({ get: () => object, revoke: () => revoke(object) });
      const proxy = await connection.root.get();
      await connection.root.revoke();
      expect(connection.statistics.imports).to.equal(0);
      expect(await rejection(proxy.name())).to.include({ code: "RMI_RESOURCE_UNAVAILABLE", outcome: "not-run" });
    });

    it("log in again on the same socket, when either end asks", async () => {
      const logins: unknown[] = [];
      const authenticate = (token: number) => void logins.push(token);
      const listening = await listen(server, { root: api, authenticate });
      const relay = await Relay.to(listening.port);
      let tokens = 0;
      const connection = await connect(client, relay.url, { auth: () => ++tokens });
      await connection.reauthenticate();
      await listening.connections[0].reauthenticate();
      expect([logins, relay.accepted, await connection.root.same(1)]).to.deep.equal([[1, 2, 3], 1, 1]);
    });

    it("move kept objects to a new server while the old one finishes its calls", async () => {
      const slow = deferred();
      const rootOf = (id: number) => ({ user: () => user(id), slow: () => slow.promise });
      const first = await listen(server, { root: rootOf(1), closeTimeout: 20_000 });
      const relay = await Relay.to(first.port);
      const connection = await connect(client, relay.url);
      const kept = await keep(connection, () => connection.root.user());
      const running = connection.root.slow();
      await kept.name();
      relay.targetPort = (await listen(server, { root: rootOf(2) })).port;
      first.close();
      await nextEvent(connection, "session");
      expect(await kept.name()).to.equal("user 2");
      slow.resolve("late");
      expect(await running).to.equal("late");
    });

    it("repeat an idempotent call with the same key", async () => {
      const keys: unknown[] = [];
      const order = () => (keys.push(currentCall()!.key) === 1 ? new Promise(() => {}) : "done");
      const relay = await Relay.to((await listen(server, { root: { order } })).port);
      const ordered = withOptions<any>((await connect(client, relay.url)).root, { idempotent: true }).order();
      await until(() => keys.length === 1);
      relay.targetPort = (await listen(server, { root: { order } })).port;
      relay.cut();
      expect(await ordered).to.equal("done");
      expect(keys[0])
        .to.match(/^[\da-f]{32}$/)
        .and.equal(keys[1]);
    });

    describe("in HTTP batches", () => {
      async function batchRoot(root: object, options = {}) {
        const { url } = await listen(server, { root, httpBatch: true, ...options });
        const statuses: number[] = [];
        const counted = async (to: string, init: RequestInit) => {
          const response = await fetch(to, init);
          statuses.push(response.status);
          return response;
        };
        return { root: httpBatch<any>(url, { fetch: counted, auth: "token", headers: { "x-team": "a" } }), statuses };
      }

      it("run mapRemote and dependent calls in one request", async () => {
        const { root, statuses } = await batchRoot(api);
        const calls = [mapRemote(root.users(), (each: any) => each.name()), root.same({ of: root.user(7).name() })];
        expect(await Promise.all(calls)).to.deep.equal([["user 1", "user 2", "user 3"], { of: "user 7" }]);
        expect(statuses).to.deep.equal([200]);
      });

      it("pass credentials, headers and metadata", async () => {
        const seen = () => [currentCall()!.connection.identity, currentCall()!.metadata];
        const authenticate = (token: string, { headers }) => `${token} of ${headers["x-team"]}`;
        const { root } = await batchRoot({ seen }, { authenticate });
        expect(await withOptions(root, { metadata: { trace: "t" } }).seen()).to.deep.equal([
          "token of a",
          { trace: "t" },
        ]);
      });

      it("fail one call and answer the others", async () => {
        const { root } = await batchRoot({ ...api, fail: () => Promise.reject(new RangeError("too far")) });
        const [error, forbidden, price] = await Promise.all([
          rejection(root.fail()),
          rejection(root.absent()),
          root.same(0.25),
        ]);
        expect(error).to.be.instanceOf(RangeError).and.include({ message: "too far" });
        expect(forbidden).to.include({ code: "RMI_CALL_FORBIDDEN", outcome: "not-run" });
        expect(price).to.equal(0.25);
      });

      it("refuse a batch of too many calls as not run", async () => {
        let runs = 0;
        const { root, statuses } = await batchRoot({ run: () => runs++ }, { limits: { maxPendingCalls: 2 } });
        const errors = await Promise.all([1, 2, 3].map(() => rejection(root.run())));
        for (const error of errors) expect(error).to.include({ code: "RMI_LIMIT", outcome: "not-run" });
        expect([runs, statuses]).to.deep.equal([0, [413]]);
      });

      it("cancel the method of a call that is given up", async () => {
        const [started, aborted] = [deferred(), deferred()];
        const wait = () => {
          currentCall()!.signal.addEventListener("abort", () => aborted.resolve());
          started.resolve();
          return aborted.promise;
        };
        const stop = new AbortController();
        const failed = rejection(withOptions((await batchRoot({ wait })).root, { signal: stop.signal }).wait());
        await started.promise;
        stop.abort("enough");
        expect(await failed).to.equal("enough");
        await aborted.promise;
      });
    });
  });
}
