import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import { RemoteObject, currentCall, mapRemote, onUnreferenced, oneWay, withOptions } from "farcall";
import { batchServers } from "../support/batches.js";
import { deferred, rejection, until } from "../support/waiting.js";

class User extends RemoteObject {
  constructor(
    readonly id: number,
    readonly log: unknown[],
  ) {
    super();
  }
  async profile() {
    return { id: this.id, name: `user ${this.id}` };
  }
  [onUnreferenced]() {
    this.log.push("freed");
  }
}

class Api {
  readonly log: unknown[] = [];
  readonly gate = deferred();
  login(id: number) {
    return new User(id, this.log);
  }
  same(value: unknown) {
    this.log.push(value);
    return value;
  }
  ids(length: number) {
    return Array.from({ length }, (_, id) => id);
  }
  self() {
    return this;
  }
  bytes(length: number) {
    return new Uint8Array(length).fill(7);
  }
  fail() {
    throw new RangeError("too far");
  }
  wait() {
    currentCall()!.signal.addEventListener("abort", () => this.log.push("aborted"));
    this.log.push("waiting");
    return this.gate.promise;
  }
  caller() {
    const { connection, metadata } = currentCall()!;
    return { identity: connection.identity, metadata };
  }
  stream() {
    return new ReadableStream({ cancel: () => void this.log.push("cancelled") });
  }
}

for (const [name, serve] of Object.entries(batchServers)) {
  describe(`an HTTP batch to an ${name}`, () => {
    const start = async (options: object = {}) => {
      const root = new Api();
      const served = await serve({ root, ...options });
      return { ...served, root, api: served.client() };
    };

    it("takes one POST for three dependent calls, and leaves nothing behind", async () => {
      const { api, root, statuses, server } = await start();
      expect(await api.same(api.login(7).profile().name)).to.equal("user 7");
      expect(statuses).to.deep.equal([200]);
      await until(() => server.statistics.heldBytes === 0);
      expect(server.statistics).to.include({ connections: 0, exports: 0, calls: 3, refusals: 0 });
      expect(root.log).to.deep.equal(["user 7", "freed"]);
    });

    it("gathers the calls of one tick in order, across microtasks, and not those of the next", async () => {
      const { api, root, statuses } = await start();
      const calls = [api.same(0)];
      for (let n = 1; n < 200; n++) calls.push((await Promise.resolve(), api.same(n)));
      await setImmediate();
      await Promise.all([...calls, api.login(1)]);
      expect(root.log.filter((entry) => entry !== "freed")).to.deep.equal(calls.map((_, n) => n));
      expect(statuses).to.have.length(2);
    });

    it("maps over a list of 100 in the same POST", async () => {
      const { api, statuses, server } = await start({ profile: "public" });
      const rows = await mapRemote(api.ids(100), (id: any) => ({
        name: api.login(id).profile().name,
        pairs: mapRemote(api.ids(2), (other: any) => api.same([id, other])),
      }));
      expect([rows.length, rows[99]]).to.deep.equal([
        100,
        {
          name: "user 99",
          pairs: [
            [99, 0],
            [99, 1],
          ],
        },
      ]);
      expect(statuses).to.deep.equal([200]);
      await until(() => server.statistics.heldBytes === 0);
    });

    it("keeps values and errors as a socket does", async () => {
      const { api } = await start();
      const value = new Map([[1n, { when: new Date(0), bytes: new Uint8Array(300_000).fill(1) }]]);
      const [copy, error, missing] = await Promise.all([api.same(value), rejection(api.fail()), rejection(api.nope())]);
      expect(copy).to.deep.equal(value);
      expect(error).to.be.instanceOf(RangeError);
      expect(missing).to.include({ code: "RMI_CALL_FORBIDDEN", outcome: "not-run" });
    });

    it("has a root that lasts, also when it comes back or is sent", async () => {
      const { api, root } = await start();
      const { same } = api;
      const returned = api.self();
      expect([await same(1), await same(2), await api]).to.deep.equal([1, 2, api]);
      expect((await returned) === api).to.equal(true);
      expect(await returned.bytes(1)).to.have.length(1);
      await api.same(api);
      expect(root.log.at(-1)).to.equal(root);
    });

    it("says that other references end with their batch", async () => {
      const { api, root } = await start();
      const pending = api.login(1);
      const slow = api.wait();
      const user = await pending;
      const uses = () => [user.profile(), pending.profile(), api.same(user)].map(rejection);
      const during = await Promise.all(uses());
      const late = rejection(slow.anything());
      root.gate.resolve();
      await slow;
      await until(() => root.log.includes("freed"));
      for (const error of [...during, await late, ...(await Promise.all(uses()))]) {
        expect(error).to.include({ code: "RMI_RESOURCE_UNAVAILABLE", outcome: "not-run" });
        expect(error.message).to.include("end with their HTTP batch");
      }
    });

    it("sends a call in a later batch if its argument is still on its way in an earlier one", async () => {
      const { api, root } = await start();
      const slow = api.wait();
      await until(() => root.log.includes("waiting"));
      const later = api.same({ n: slow.n });
      await setImmediate();
      root.gate.resolve({ n: 5 });
      expect(await later).to.deep.equal({ n: 5 });
    });

    it("fails only the calls that need a socket", async () => {
      const { api, root, statuses } = await start();
      const sockets = [() => {}, new User(1, []), new Blob([]), Promise.resolve(), new AbortController().signal];
      const failures = [...sockets, new ReadableStream()].map((value) => rejection(api.same([value])));
      const streamed = rejection(api.stream());
      expect(await api.same(1)).to.equal(1);
      for (const error of [...(await Promise.all(failures)), await streamed]) {
        expect(error).to.include({ code: "RMI_TRANSFER", outcome: error === (await streamed) ? "ran" : "not-run" });
        expect(error.message).to.include("HTTP batch. Use connect()");
      }
      expect(root.log).to.have.members(["cancelled", 1]);
      await rejection(api.same(() => {}));
      expect(statuses).to.have.length(1);
    });

    it("gives a quick result while a slow one is awaited, past the heartbeat's time-out", async () => {
      const { api, root, server } = await start({ heartbeat: { interval: 50, timeout: 100 } });
      const slow = api.wait();
      expect(await api.same(1)).to.equal(1);
      await until(() => server.connections[0].statistics.framesSent > 8);
      root.gate.resolve("late");
      expect(await slow).to.equal("late");
    });

    it("carries results far beyond maxBufferedBytes, since reading them makes room", async () => {
      const { api } = await start({ limits: { maxBufferedBytes: 100_000 } });
      const results = await Promise.all(Array.from({ length: 40 }, () => api.bytes(300_000)));
      expect(new Set(results.map((bytes) => bytes.length))).to.deep.equal(new Set([300_000]));
    });

    it("cancels at the server when all its calls are given up", async () => {
      const { client, root } = await start();
      const stop = new AbortController();
      const call = withOptions<any>(client(), { signal: stop.signal }).wait();
      await until(() => root.log.includes("waiting"));
      stop.abort(new Error("enough"));
      expect((await rejection(call)).message).to.equal("enough");
      await until(() => root.log.includes("aborted"));
      expect(await rejection(client({ timeout: 50 }).wait())).to.include({ code: "RMI_TIMEOUT", outcome: "unknown" });
    });

    it("runs a one-way call to its end", async () => {
      const { api, root, server } = await start();
      oneWay<any>(api).wait();
      await until(() => root.log.includes("waiting"));
      root.gate.resolve();
      await until(() => server.statistics.connections === 0);
      expect(root.log).to.deep.equal(["waiting"]);
    });

    it("runs the hooks in order for each batch, with fresh credentials and headers", async () => {
      const seen: unknown[] = [];
      const { client } = await start({
        validateSocket: ({ headers }) => seen.push(headers.get?.("x-n") ?? headers["x-n"]),
        authenticate: (credentials) => `user ${credentials}`,
        connectionOptions: () => void seen.push("options"),
        setupConnection: async (connection) => seen.push(await Promise.resolve(connection.identity)),
      });
      let n = 0;
      const api = client({ auth: async () => ++n, headers: () => ({ "x-n": `${n}` }) });
      expect(await api.caller().identity).to.equal("user 1");
      const withMetadata = withOptions<any>(api, { metadata: { a: 1 } });
      expect(await withMetadata.caller()).to.deep.equal({ identity: "user 2", metadata: { a: 1 } });
      expect(seen).to.deep.equal(["1", "options", "user 1", "2", "options", "user 2"]);
    });

    it("masks errors under the public profile", async () => {
      const { api } = await start({ profile: "public" });
      expect((await rejection(api.fail())).message).to.match(/^Internal error/);
    });

    const refuse = (fields?: object) => () => {
      throw Object.assign(new Error("no"), fields);
    };
    const closed = { code: "RMI_IO_FAILURE", reason: "banned" };
    const refusals: [string, object, number, object][] = [
      ["validateSocket", { validateSocket: refuse() }, 403, {}],
      ["authenticate", { authenticate: refuse({ code: "expired" }) }, 401, { reason: "expired" }],
      ["a hook that says to retry", { authenticate: refuse({ retry: true }) }, 503, {}],
      ["a root that fails", { root: refuse() }, 500, {}],
      ["setupConnection", { setupConnection: async () => refuse({ code: "banned" })() }, 403, { reason: "banned" }],
      ["a hook's close", { setupConnection: (connection) => connection.close("banned") }, 403, closed],
      ["a hook's abort", { setupConnection: (connection) => connection.abort("banned") }, 403, closed],
      ["maxConnections", { limits: { maxConnections: 0 } }, 503, {}],
      ["maxConnectionsPerAddress", { limits: { maxConnectionsPerAddress: 0 } }, 429, {}],
      ["maxPendingCalls", { limits: { maxPendingCalls: 1 } }, 413, { code: "RMI_LIMIT" }],
      ["maxMessageBytes", { limits: { maxMessageBytes: 10_000 } }, 413, { code: "RMI_LIMIT" }],
      [
        "a connection's own limit",
        { connectionOptions: () => ({ limits: { maxMessageBytes: 9000 } }) },
        413,
        { code: "RMI_LIMIT" },
      ],
    ];
    for (const [what, options, status, fields] of refusals) {
      it(`is refused by ${what} with ${status}, and runs nothing`, async () => {
        const { api, root, statuses, server } = await start(options);
        for (const error of await Promise.all([api.same(1), api.same(new Uint8Array(3_000_000))].map(rejection))) {
          expect(error).to.include({ code: "RMI_CONNECTION_REFUSED", outcome: "not-run", ...fields });
        }
        expect([statuses, root.log, server.statistics.refusals]).to.deep.equal([
          [status],
          [],
          fields === closed ? 0 : 1,
        ]);
        await until(() => server.statistics.heldBytes === 0);
      });
    }

    it("may be as large as connectionOptions allows", async () => {
      const limits = (maxMessageBytes: number) => ({ limits: { maxMessageBytes } });
      const { api } = await start({ ...limits(2000), connectionOptions: () => limits(200_000) });
      expect(await api.same("x".repeat(50_000)).length).to.equal(50_000);
    });

    it("finishes while the server closes", async () => {
      const { api, root, server } = await start({ closeTimeout: 20_000 });
      const call = api.wait();
      await until(() => root.log.includes("waiting"));
      const closed = server.closeWait();
      await setImmediate();
      root.gate.resolve(new Uint8Array(3_000_000));
      expect(await call).to.have.length(3_000_000);
      await closed;
    });

    it("finishes though its login falls due", async () => {
      const options = { authenticate: () => "ada", reauthenticateAfter: 200, closeTimeout: 20_000 };
      const { api, root, server } = await start(options);
      const result = mapRemote(api.wait(), (id) => api.same(id));
      await until(() => root.log.includes("waiting"));
      await until(() => server.connections[0]?.state !== "open");
      root.gate.resolve([1, 2]);
      expect(await result).to.deep.equal([1, 2]);
    });

    it("has an unknown outcome if the server ends it midway", async () => {
      const { api, root, server } = await start();
      const call = rejection(api.wait());
      await until(() => root.log.includes("waiting"));
      server.connections[0].abort("kicked");
      expect(await call).to.include({ code: "RMI_IO_FAILURE", outcome: "unknown", reason: "kicked" });
    });
  });
}
