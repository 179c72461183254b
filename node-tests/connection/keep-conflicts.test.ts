// One object can be the result of two questions in one session, and not in the next. Both then have the same proxy.
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "chai";
import { keep, release, remote } from "farcall";
import { deployment } from "../support/deploys.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

/** The latest document is "a" on the first server, and `later` on the others. There, the method `slow` waits. */
async function documents({ later = "b", slow = "", deleted = "" } = {}) {
  const writes: string[] = [];
  const [entered, gate] = [deferred(), deferred()];
  const world = await deployment((generation) => {
    const docs: any = {};
    for (const id of ["a", "b"]) {
      docs[id] = remote({ write: () => writes.push(id), id: () => id, withOwner: () => ({ owner: docs[id] }) });
    }
    const latest = docs[generation === 1 ? "a" : later];
    const doc = (id: string) => (generation > 1 && id === deleted ? Promise.reject(new Error("deleted")) : docs[id]);
    return {
      root: { latest: () => latest, doc, both: () => [latest, docs.a], copy: (from) => from.write(), ping() {} },
      interceptors: {
        incoming: ({ method }, next) =>
          generation > 1 && method === slow ? (entered.resolve(), gate.promise.then(next)) : next(),
      },
      setupConnection(connection) {
        connection.putContextVariable("latest", latest);
        connection.putContextVariable("a", docs.a);
      },
      onCallError() {},
    };
  });
  const client = await world.connect();
  return { world, client, api: client.root, writes, entered, gate };
}

async function expectConflict(call: Promise<unknown>) {
  const error = await rejection(call);
  expect(error).to.include({ code: "RMI_RESOURCE_UNAVAILABLE", outcome: "not-run" });
  expect(error.message).to.include("different objects");
}

describe("a proxy that is kept twice", () => {
  const ways = {
    "two keep functions": async (client, api) => [
      await keep(client, () => api.latest()),
      await keep(client, () => api.doc("a")),
    ],
    "two keep functions that start together": (client, api) =>
      Promise.all([keep(client, () => api.latest()), keep(client, () => api.doc("a"))]),
    "two context variables": (client) =>
      Promise.all(["latest", "a"].map((name) => client.getRemoteContextVariable(name))),
    "a context variable and a keep function": async (client, api) => [
      await client.getRemoteContextVariable("latest"),
      await keep(client, () => api.doc("a")),
    ],
    "a keep function and a context variable": async (client, api) => [
      await keep(client, () => api.latest()),
      await client.getRemoteContextVariable("a"),
    ],
    "two places in one result": (client, api) => keep(client, () => api.both()),
    "two places of one container": async (client, api) => {
      const rows = await keep(client, async () => {
        const [latest, a] = await api.both();
        const row = { doc: latest };
        return [row, latest === a ? row : { doc: a }];
      });
      return rows.map(({ doc }) => doc);
    },
  };

  for (const [way, fetch] of Object.entries<(client: any, api: any) => Promise<any[]>>(ways)) {
    it(`dies when ${way} disagree`, async () => {
      const { world, client, api, writes } = await documents();
      const [latest, a] = await fetch(client, api);
      expect(latest).to.equal(a);
      await world.roll(client);
      await expectConflict(a.write());
      expect(writes).to.deep.equal([]);
    });

    it(`goes on while ${way} agree`, async () => {
      const { world, client, api } = await documents({ later: "a" });
      const [, a] = await fetch(client, api);
      for (let deploy = 0; deploy < 2; deploy++) {
        await world.roll(client);
        expect(await a.id()).to.equal("a");
      }
    });
  }

  for (const slow of ["latest", "doc"]) {
    it(`takes no call until both have answered, when ${slow}() is slow`, async () => {
      const { world, client, api, writes, entered, gate } = await documents({ slow });
      await keep(client, () => api.latest());
      const a = await keep(client, () => api.doc("a"));
      world.down();
      await nextEvent(client, "state");
      const held = a.write();
      await world.up();
      await entered.promise;
      await until(() => client.statistics.imports === 1);
      const calls = [held, a.write(), api.copy(a)].map(expectConflict);
      await api.ping();
      gate.resolve();
      await Promise.all(calls);
      expect(writes).to.deep.equal([]);
    });
  }

  for (const whose of ["the keep function", "unrelated code"]) {
    it(`takes no call for a waiting keep function's, though ${whose} has called a method of that name`, async () => {
      const { world, client, api, writes } = await documents();
      const other = await api.doc("b");
      let pause = Promise.resolve();
      await keep(client, () => api.latest());
      const a = await keep(client, async () => {
        await pause;
        const doc = await api.doc("a");
        await (whose === "the keep function" ? doc : other).write().catch(() => {});
        return doc;
      });
      const resumed = deferred();
      pause = resumed.promise;
      await world.roll(client);
      await until(() => client.statistics.imports === 1);
      writes.length = 0;
      const conflict = expectConflict(a.write());
      await api.ping();
      await sleep(50);
      resumed.resolve();
      await conflict;
      expect(writes).to.not.include("b");
    });
  }

  it("can be called by a keep function that has fetched it again, while another has bound it", async () => {
    const { world, client, api } = await documents({ later: "a" });
    await keep(client, () => api.latest());
    const a = await keep(client, async () => {
      await api.ping();
      const doc = await api.doc("a");
      await sleep(1);
      await doc.write();
      return doc;
    });
    await world.roll(client);
    expect(await a.id()).to.equal("a");
  });

  it("dies when one of its keep functions fails", async () => {
    const { world, client, api, writes } = await documents({ deleted: "a" });
    await keep(client, () => api.latest());
    const a = await keep(client, () => api.doc("a"), { onError() {} });
    await world.roll(client);
    expect((await rejection(a.write())).cause.message).to.equal("deleted");
    expect(writes).to.deep.equal([]);
  });

  it("follows the other keep function once one is aborted", async () => {
    const { world, client, api, entered } = await documents({ slow: "doc" });
    const stop = new AbortController();
    const latest = await keep(client, () => api.latest());
    await keep(client, () => api.doc("a"), { signal: stop.signal });
    await world.roll(client);
    await entered.promise;
    const id = latest.id();
    stop.abort();
    expect(await id).to.equal("b");
  });

  it("does not depend on a keep function that only passes it on", async () => {
    const { world, client, api, entered } = await documents({ slow: "ping", deleted: "b" });
    const latest = await keep(client, () => api.latest());
    const failed = deferred();
    await keep(client, async () => (await api.ping(), { latest }));
    await keep(client, async () => (await api.doc("b"), { latest }), { onError: failed.resolve });
    await world.roll(client);
    await Promise.all([entered.promise, failed.promise]);
    expect(await latest.id()).to.equal("b");
  });

  for (const when of ["at once", "after an await"]) {
    it(`can be called ${when} by a keep function whose result has it again`, async () => {
      const { world, client, api } = await documents();
      const latest = await keep(client, () => api.latest());
      const { owner } = await keep(client, async () => {
        if (when !== "at once") await api.ping();
        return latest.withOwner();
      });
      expect(owner).to.equal(latest);
      await world.roll(client);
      expect(await owner.id()).to.equal("b");
    });
  }
});

describe("two kept proxies", () => {
  it("each work until they are released, when a new session has one object for both", async () => {
    const world = await deployment((generation) => {
      const [a, b] = ["a", "b"].map((id) => remote({ id: () => id }));
      return { root: { both: () => (generation === 2 ? [a, a] : [a, b]) } };
    });
    const client = await world.connect();
    const [first, second] = await keep(client, () => client.root.both());
    await world.roll(client);
    expect([await first.id(), await second.id()]).to.deep.equal(["a", "a"]);
    release(first);
    expect(await second.id()).to.equal("a");
    release(second);
    await until(() => world.server.statistics.exports === 0);
  });
});
