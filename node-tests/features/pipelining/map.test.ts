// mapRemote gives the same results whoever replays it.
import { expect } from "chai";
import fc from "fast-check";
import * as farcall from "farcall";
import { RMICallForbiddenError, RMIConfigurationError, RMIRedirect, RMIStub, RMITransferError } from "farcall";
import {
  RemoteObject,
  defineValueClass,
  mapRemote,
  memoryTransportPair,
  pipeline,
  release,
  withOptions,
} from "farcall";
import { connect as connectCore, liveValues } from "farcall/core";
import { directoryFor } from "../../fixtures/maps/directory.js";
import { afterTest } from "../../support/clean-up.js";
import { inMemory, overSocket, startClient } from "../../support/connections.js";
import { released } from "../../support/release.js";
import { rejection, until } from "../../support/waiting.js";

const pipe = (proxy): any => pipeline(proxy);
const map = mapRemote as (list, fn: (element) => unknown) => any;

const callees = {
  async "a server"(limits) {
    const directory = directoryFor(farcall);
    return { ...directory, proxy: (await overSocket(directory.root, { limits })).api };
  },
  async "a released server"(limits) {
    const directory = directoryFor(released.farcall);
    const server = await new released.server.RMIServer({ root: directory.root, limits, closeTimeout: 0 }).start();
    afterTest(() => server.closeWait());
    return { ...directory, proxy: (await startClient(server.url)).root };
  },
  async "a peer that keeps no results"(limits) {
    const directory = directoryFor(farcall);
    const [near, far] = memoryTransportPair();
    const options = { root: directory.root, limits, closeTimeout: 0, features: [liveValues] };
    const [client, served] = await Promise.all([startClient(near), connectCore(far, options)]);
    afterTest(() => served.closeWait());
    return { ...directory, proxy: client.root };
  },
};

for (const [callee, start] of Object.entries(callees)) {
  const open = async (limits = {}) => {
    const stage = await start(limits);
    const logged = (...events: string[]) => until(() => events.every((event) => stage.log.includes(event)));
    return { ...stage, api: pipe(stage.proxy), logged };
  };

  describe(`mapRemote against ${callee}`, () => {
    it("runs its function once, and its calls for each element in order", async () => {
      const { api, log } = await open();
      let runs = 0;
      const result = map(api.ids(3), (id) => (runs++, api.note(id), api.note("each"), api.profile(id).name));
      expect(await result).to.deep.equal(["user 1", "user 2", "user 3"]);
      expect([runs, ...log]).to.deep.equal([1, "1", "each", "2", "each", "3", "each"]);
    });

    it("nests, and builds arrays and objects of pending results and constants", async () => {
      const { api } = await open();
      const tags = api.echo({ all: ["a"] }).all;
      const result = map(api.users(2), (user) => {
        const { name, friends, double } = user.profile();
        const rows = map(friends, (id) => [name, api.name(double(id)), map(tags, (tag) => api.pair(tag, id))]);
        return { rows, boss: user.boss().profile().name, at: new Date(0), keyed: new Map([[1, name]]) };
      });
      expect((await result)[1]).to.deep.equal({
        rows: [3, 4].map((id) => ["user 2", `user ${2 * id}`, [["a", id]]]),
        boss: "user 20",
        at: new Date(0),
        keyed: new Map([[1, "user 2"]]),
      });
    });

    it("gives a pending result, to read, call, pass and map again", async () => {
      const { api } = await open();
      const users = map(api.ids(2), (id) => api.user(id));
      const ends = [users.length, users[1].profile().name, api.echo(map(users, (user) => user.profile().friends[0]))];
      expect(await Promise.all(ends)).to.deep.equal([2, "user 2", [2, 3]]);
    });

    it("passes null and undefined through, as the list and as elements, and refuses other lists", async () => {
      const { api } = await open();
      for (const list of [null, undefined, [], [null, undefined]]) {
        expect(await map(api.echo(list), (item) => api.failAt(item.id))).to.deep.equal(list);
      }
      expect(await map(api.echo([[1], null, [null]]), (ids) => map(ids, api.name))).to.deep.equal([
        ["user 1"],
        null,
        [null],
      ]);
      for (const list of [api.echo("text"), api.echo({ length: 1 }), api.echo(new Set([1])), api.user(1)]) {
        expect(await rejection(map(list, (item) => item))).to.be.instanceOf(RMICallForbiddenError);
      }
    });

    it("uses what is outside it: results, pending or settled, and another connection's", async () => {
      const { api } = await open();
      const other = pipe((await inMemory({ add: (a, b) => a + b })).api);
      const settled = api.profile(7);
      const list = api.ids(2);
      await Promise.all([settled, list]);
      const [pending, foreign] = [api.user(5), other.add(1, 1)];
      const maps = [
        map(api.ids(2), (id) => [pending.profile().double(id), settled.name]),
        map(api.ids(2), (id) => settled.double(id)),
        map(api.ids(2), (id) => api.pair(id, foreign)),
        map(api.ids(2), (id) => api.echo(other.add(id, 10))),
        map(api.ids(1), () => map(list, (id) => id)),
        map(list, (id) => api.user(id).profile().name),
      ];
      expect(JSON.stringify(await Promise.all(maps))).to.equal(
        '[[[2,"user 7"],[4,"user 7"]],[2,4],[[1,2],[2,2]],[11,12],[[1,2]],["user 1","user 2"]]',
      );
    });

    it("captures arguments when it is made, and gives each call a copy of its own", async () => {
      const { api } = await open();
      const [constant, pending] = [{ stamps: 10 }, api.echo({})];
      const result = map(api.echo([{}, {}]), (item) =>
        [constant, pending, item, item].map((each) => api.stamp(each)).concat(item),
      );
      constant.stamps = 20;
      expect(await result).to.deep.equal([0, 1].map(() => [11, 1, 1, 1, {}]));
    });

    it("lets each call release a callback", async () => {
      const { api } = await open();
      const twice = (id: number) => 2 * id;
      const result = map(api.ids(3), (id) => api.use(twice, api.use(twice, id)));
      expect(await result).to.deep.equal([4, 8, 12]);
    });

    it("reaches no more than a pipeline does", async () => {
      const { api } = await open();
      const attempts = [
        (user) => user.secret,
        (user) => api.echo(user.secret),
        (user) => user._hidden(),
        (user) => user.profile().friends.push(1),
        (user) => user.profile().missing.deeper,
        (user) => user.profile().double.call(null, 1),
      ];
      for (const attempt of attempts) {
        expect(await rejection(map(api.users(1), attempt))).to.be.instanceOf(RMICallForbiddenError);
      }
      expect(await rejection(map(api.ids(1), () => api.unsendable().name))).to.be.instanceOf(RMITransferError);
    });

    it("fails with the error of its list, or of any call, used or not", async () => {
      const { api, log } = await open();
      expect(await rejection(map(api.failAt(1, 1), api.note))).to.include({ name: "RangeError", message: "no 1" });
      const unused = map(api.ids(3), (id) => (api.note(api.failAt(id, 2)), id));
      expect(await rejection(unused)).to.include({ name: "RangeError", message: "no 2" });
      expect(log).not.to.include("2");
    });

    it("says that it has not run only if none of its calls has", async () => {
      const { api } = await open();
      expect(await rejection(map(api.ids(2), (id) => api.missing(id)))).to.include({ outcome: "not-run" });
      expect(await rejection(map(api.ids(2), (id) => api.user(id).missing()))).to.include({ outcome: "unknown" });
    });

    it("frees the objects along the way at once, and those in its result when they are released", async () => {
      const { api, log, logged } = await open();
      const bosses = await map(api.ids(2), (id) => api.user(id).boss());
      await logged("freed 1", "freed 2");
      expect((await bosses[0].profile()).name).to.equal("user 10");
      bosses.forEach(release);
      await logged("freed 10", "freed 20");
      expect(log).to.have.length(4);
    });

    it("survives a later release of what it uses", async () => {
      const { api, proxy, gate, logged } = await open();
      const [user, list] = [await proxy.user(9), api.users(1)];
      const result = map(list, (item) =>
        [user, item].map((each, index) => (index ? each : pipe(each)).profile(api.gated()).name),
      );
      release(user);
      release((await list)[0]);
      await logged("waiting");
      gate.resolve();
      expect(await result).to.deep.equal([["user 9", "user 1"]]);
      await logged("freed 9", "freed 1");
    });

    it("brings the streams in its result", async () => {
      const { api } = await open();
      const streams = await map(api.ids(2), (id) => api.feed(id).items);
      expect((await streams[1].getReader().read()).value).to.equal(2);
    });

    it("has the options of its list, or a call's own", async () => {
      const { proxy, logged, log } = await open();
      const controller = new AbortController();
      const api = pipe(withOptions(proxy, { metadata: { a: 1 }, signal: controller.signal }));
      const other = pipe(withOptions(proxy, { metadata: { b: 2 } }));
      expect(await map(api.ids(1), () => api.metadata())).to.deep.equal([{ a: 1 }]);
      expect(await map(api.ids(1), () => other.metadata())).to.deep.equal([{ b: 2 }]);
      const result = map(api.ids(2), (id) => api.note(api.gated(id)));
      await logged("waiting");
      controller.abort("enough");
      expect(await rejection(result)).to.equal("enough");
      await logged("aborted");
      expect(log).not.to.include("1");
    });

    it("takes more elements than maxPendingCalls, and leaves room for other calls", async () => {
      const { api, gate, logged } = await open({ maxPendingCalls: 20 });
      const result = map(api.ids(30), (id) => map(api.ids(3), () => api.later(api.gated(id))));
      await logged("waiting");
      expect(await api.later("beside")).to.equal("beside");
      gate.resolve();
      expect((await result)[29]).to.deep.equal([30, 30, 30]);
    });

    it("gives what plain code does, for random functions", async () => {
      const { api } = await open();
      await fc.assert(
        fc.asyncProperty(expressions, async (body) => {
          const expression = ["map", 3, body];
          expect(await evaluate(expression, [], api, map)).to.deep.equal(evaluate(expression, [], plainApi, plainMap));
        }),
        { seed: 17, numRuns: 60 },
      );
    });
  });
}

const { expressions } = fc.letrec((tie) => ({
  expressions: fc.oneof(
    { maxDepth: 4, depthSize: "large" },
    fc.tuple(fc.constant("outer"), fc.nat(3)),
    fc.tuple(fc.constant("constant"), fc.constantFrom<unknown>(-0, "text", null, 2n, [new Uint8Array(2)])),
    fc.tuple(fc.constantFrom("pair", "record", "second"), tie("expressions"), tie("expressions")),
    fc.tuple(fc.constant("later"), tie("expressions")),
    fc.tuple(fc.constant("map"), fc.nat(3), tie("expressions")),
  ),
}));

const plainApi = { ...directoryFor(farcall).root, later: (value) => value };
const plainMap = (list, fn) => list.map((element) => fn(element));

function evaluate([kind, first, second]: any, elements: unknown[], api, mapper) {
  const inner = (expression) => evaluate(expression, elements, api, mapper);
  if (kind === "outer") return elements[first % elements.length];
  if (kind === "constant") return first;
  if (kind === "later") return api.later(inner(first));
  if (kind === "record") return { first: inner(first), list: [inner(second)] };
  if (kind === "map") return mapper(api.ids(first), (id) => evaluate(second, [...elements, id], api, mapper));
  const pair = api.pair(inner(first), inner(second));
  return kind === "pair" ? pair : pair[1];
}

class Money {
  constructor(readonly cents: number) {}
}
// Not its own inverse, so a round trip too many shows.
defineValueClass(Money, "test.map.Money", { write: ({ cents }) => cents, read: (cents) => new Money(cents + 1) });

@RMIStub("test.map.Till")
class Till extends RemoteObject {
  async ids() {
    return [100];
  }
  async price(cents: number) {
    return { price: new Money(cents) };
  }
  async cents(money: Money) {
    return money.cents;
  }
  @RMIRedirect(async () => "caller")
  async where() {
    return "callee";
  }
}

describe("mapRemote", () => {
  it("builds a value class once for each trip, and skips the caller's decorators, whoever replays it", async () => {
    for (const { api: proxy } of [await overSocket(new Till()), await inMemory(new Till())]) {
      const api = pipe(proxy);
      const result = map(api.ids(), (id) => [api.price(id).price, api.cents(new Money(id)), api.where()]);
      expect(await result).to.deep.equal([[new Money(101), 101, "callee"]]);
      expect((await map(api.ids(), (id) => new Money(id)))[0]).to.be.instanceOf(Money);
    }
  });

  it("carries the Fetch types", async () => {
    const root = { ...directoryFor(farcall).root, page: (id: number) => new Response(`page ${id}`) };
    for (const { api: proxy } of [await overSocket(root), await inMemory(root)]) {
      const api = pipe(proxy);
      const [[page, headers]] = await map(api.ids(1), (id) => [api.page(id), api.echo(new Headers({ a: "b" }))]);
      expect([await page.text(), headers.get("a")]).to.deep.equal(["page 1", "b"]);
    }
  });

  it("works on a local object", async () => {
    const api = pipe(farcall.remote(directoryFor(farcall).root));
    const result = map(api.users(2), (user) => api.echo({ names: [user.boss().profile().name] }));
    expect(await result).to.deep.equal([{ names: ["user 10"] }, { names: ["user 20"] }]);
  });

  it("refuses a function that needs the value of its placeholder, before any of its calls is made", async () => {
    const { root, log } = directoryFor(farcall);
    const { api: proxy } = await overSocket(root);
    const api = pipe(proxy);
    let escaped;
    const misuses = [
      async (id) => api.note(await id),
      (id) => api.note(`${id}`),
      (id) => ({ ...api.note(id), more: true }),
      (id) => ({ result: proxy.note(id) }),
      (id) => (map(id, (inner) => (escaped = inner)), api.note(escaped)),
    ];
    for (const misuse of misuses) expect(() => map(api.ids(1), misuse)).to.throw(RMIConfigurationError);
    expect(() => map([1], api.note)).to.throw(RMIConfigurationError, "pending result");
    expect(() => map(api.ids(2), () => api.note(new ReadableStream()))).to.throw(RMITransferError, "stream");
    for (const use of [escaped, escaped.next(), api.note(escaped)]) {
      expect(await rejection(use)).to.be.instanceOf(RMIConfigurationError);
    }
    await api.echo();
    expect(log).to.deep.equal([]);
  });
});
