import { inspect } from "node:util";
import { expect } from "chai";
import {
  RMICacheResult,
  RMICallForbiddenError,
  RMIConfigurationError,
  RMIDefaultOnFailure,
  RMIForbidden,
  RMIRedirect,
  RMIStub,
  RMITransferError,
  RMIValidate,
  RemoteObject,
  checked,
  currentCall,
  defineStub,
  httpBatch,
  invokeRedirectRemoteMethod,
  keep,
  mapRemote,
  namespace,
  oneWay,
  pipeline,
  remote,
  revoke,
  withOptions,
  type RMIInterceptor,
} from "farcall";
import { z } from "zod";
import { signaturesOf } from "../../src/features/stubs/signatures.js";
import { afterTest } from "../support/clean-up.js";
import { inMemory, overSocket, startClient, startServer, untilEmpty } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { loadRelease, released } from "../support/release.js";
import { collectUntil, deferred, rejection } from "../support/waiting.js";

const releases = { "502d87a": released, "77ddf08": await loadRelease("77ddf08") };

const FORBIDDEN = { code: "RMI_CALL_FORBIDDEN" };
const deny: RMIInterceptor = () => Promise.reject(new RMICallForbiddenError("denied"));
const noting =
  (seen: string[], label = ""): RMIInterceptor =>
  (call, next) => (seen.push(label + call.method), next());

class Comments {
  #prefix = "comment";
  get(id: number) {
    return `${this.#prefix} ${id}`;
  }
}

function createRoot(interceptors: RMIInterceptor[] = []) {
  const issues = { ids: () => [1, 2], get: (id: number) => `issue ${id}`, comments: namespace(new Comments()) };
  return { issues: namespace(issues, { interceptors }) };
}

describe("a namespace", () => {
  it("offers its methods at any depth, with its own `this`, here and remotely", async () => {
    const root = createRoot();
    const { api, client, served } = await overSocket(root, { profile: "public" });
    expect([await api.issues.get(1), await api.issues.comments.get(2)]).to.deep.equal(["issue 1", "comment 2"]);
    expect(await api["issues.comments.get"](3)).to.equal("comment 3");
    expect(root.issues.comments.get(4)).to.equal("comment 4");
    expect(api.issues.comments).to.equal(api.issues.comments);
    await untilEmpty([client, served]);
  });

  it("has a dotted name for interceptors, errors, statistics and signatures", async () => {
    const seen: string[] = [];
    const Id = z.number();
    const root = { a: namespace({ b: namespace({ fail: checked([Id], () => Promise.reject(new Error("no"))) }) }) };
    const { api, served } = await inMemory(
      root,
      {
        collectStatistics: true,
        interceptors: { incoming: noting(seen, "in ") },
        onCallError: (_, { method }) => seen.push(method),
      },
      { interceptors: { outgoing: noting(seen, "out ") } },
    );
    await rejection(api.a.b.fail(1));
    expect(seen).to.deep.equal(["out a.b.fail", "in a.b.fail", "a.b.fail"]);
    expect(inspect(served.statistics, { depth: 5 })).to.include("a.b.fail");
    const invalid = await rejection(api.a.b.fail("1"));
    expect(invalid).to.include({ code: "RMI_VALIDATION", outcome: "not-run" });
    expect(invalid.message).to.include('"a.b.fail"');
    expect(signaturesOf(root).get("a.b.fail")!.parameters![0]).to.equal(Id);
  });

  it("yields to a method of the same dotted name", async () => {
    const { api } = await inMemory({ ...createRoot([deny]), "issues.get": () => "the method" });
    expect([await api.issues.get(1), await api["issues.get"](1)]).to.deep.equal(["the method", "the method"]);
  });

  it("leaves unmarked, private, inherited and computed properties unreachable", async () => {
    const secret = { wipe: () => expect.fail("It ran") };
    class Root extends RemoteObject {
      db = secret;
      _internal = namespace(secret);
      open = namespace({ db: secret, _wipe: secret.wipe, then: undefined, ping() {} });
      get computed() {
        return expect.fail("The getter ran");
      }
      self() {
        return this;
      }
    }
    Object.assign(Root.prototype, { inherited: namespace(secret) });
    const root = new Root();
    const { api } = await inMemory(root);
    expect([...signaturesOf(root).keys()]).to.deep.equal(["self", "open.ping"]);
    for (const name of ["db.wipe", "_internal.wipe", "inherited.wipe", "computed.wipe", "open.db.wipe", "open._wipe"]) {
      const method = name.split(".").reduce((part, key) => part[key], (pipeline(api) as any).self());
      expect(await rejection(method()), name).to.include(FORBIDDEN);
    }
  });

  it("belongs to the instance, and ends at once when it is deleted or replaced", async () => {
    class Session extends RemoteObject {
      declare admin?: object;
      constructor(isAdmin: boolean) {
        super();
        if (isAdmin) this.admin = namespace({ wipe: () => "wiped" });
      }
    }
    const admin = new Session(true);
    const { api } = await inMemory({ admin: () => admin, member: () => new Session(false) });
    const [before, ofAdmin, after] = [await api.member(), await api.admin(), await api.member()];
    expect([before.admin, await ofAdmin.admin.wipe(), after.admin]).to.deep.equal([undefined, "wiped", undefined]);
    expect(await rejection((pipeline(api) as any).member().admin.wipe())).to.include(FORBIDDEN);

    admin.admin = namespace({ wipe: () => "wiped" }, { interceptors: deny });
    expect((await rejection(ofAdmin.admin.wipe())).message).to.include("denied");
    admin.admin = { wipe: () => "wiped" };
    expect(await rejection(ofAdmin.admin.wipe())).to.include({ ...FORBIDDEN, outcome: "not-run" });
  });

  it("keeps its owner alive, and is revoked with it", async () => {
    const owner = remote(createRoot());
    const { api, client, served } = await inMemory({ owner: () => owner, other: () => remote({}) });
    const { issues } = await api.owner();
    await api.other();
    await collectUntil(() => client.statistics.imports === 1);
    expect(await issues.get(1)).to.equal("issue 1");
    revoke(owner, served);
    expect(await rejection(issues.get(1))).to.include({ code: "RMI_RESOURCE_UNAVAILABLE" });
  });

  it("works through withOptions and oneWay, on the proxy or on itself", async () => {
    const heard = deferred();
    const { api } = await inMemory({
      a: namespace({ b: namespace({ metadata: () => currentCall()!.metadata, tell: heard.resolve }) }),
    });
    const view = withOptions(api, { metadata: { outer: 1 } });
    expect(await withOptions(view.a, { metadata: { inner: 2 } }).b.metadata()).to.deep.equal({ outer: 1, inner: 2 });
    expect([await view.a.b.metadata(), await api.a.b.metadata()]).to.deep.equal([{ outer: 1 }, {}]);
    expect([(oneWay(api.a) as any).b.tell("told"), (oneWay(api) as any).a.b.tell()]).to.deep.equal([
      undefined,
      undefined,
    ]);
    expect(await heard.promise).to.equal("told");
  });

  it("goes on after a deploy, on a root and on a kept proxy", async () => {
    const world = await deployment((generation) => {
      const info = namespace({ generation: () => generation });
      return { root: { info, open: () => remote({ info }) } };
    });
    const client = await world.connect();
    const held = [client.root.info, (await keep(client, () => client.root.open())).info];
    const first = await held[0].generation();
    await world.roll(client);
    expect(await Promise.all(held.map((info) => info.generation()))).to.deep.equal([first + 1, first + 1]);
  });

  it("is refused with wrong arguments, and when it contains itself", async () => {
    const wrong = [
      [undefined],
      [Comments],
      [[]],
      [Promise.resolve({})],
      [{}, deny],
      [{}, [deny]],
      [{}, { interceptor: deny }],
    ];
    for (const args of [...wrong, [{}, { interceptors: { incoming: deny } }], [{}, { interceptors: [undefined] }]]) {
      expect(() => (namespace as any)(...args)).to.throw(RMIConfigurationError);
    }
    const circle: any = remote({});
    circle.self = namespace(circle);
    const { api } = await inMemory({ circle: () => circle });
    expect((await rejection(api.circle())).message).to.include("contains itself");
  });

  it("is not made from a peer's dangerous names", async () => {
    const names = ["then.a", "__proto__.a", "a.then", "a.__proto__.b", "a.constructor.b", `a${".b".repeat(5000)}`];
    const { api } = await inMemory(Object.fromEntries(names.map((name) => [name, () => {}])));
    expect([api.then, api.a.then, api.a.constructor]).to.deep.equal([undefined, undefined, Object]);
    expect([({} as any).a, ({} as any).b]).to.deep.equal([undefined, undefined]);
  });
});

describe("a namespace's interceptors", () => {
  it("run after the connection's, from the outside in, before the checks, and for its calls only", async () => {
    const seen: string[] = [];
    const double: RMIInterceptor = (call, next) => next({ ...call, args: [Number(call.args[0]) * 2] });
    const inner = namespace(
      { echo: checked([z.number()], (value) => value) },
      { interceptors: [noting(seen, "3 "), double] },
    );
    const outer = { inner: namespace(inner, { interceptors: noting(seen, "2 ") }), open: () => remote({ ping() {} }) };
    const root = { outer: namespace(outer, { interceptors: noting(seen, "1 ") }), ping() {} };
    const { api } = await inMemory(root, { interceptors: { incoming: noting(seen, "0 ") } });
    expect(await api.outer.inner.echo("4")).to.equal(8);
    expect(seen.splice(0)).to.deep.equal([0, 1, 2, 3].map((step) => `${step} outer.inner.echo`));
    await (await api.outer.open()).ping();
    await api.ping();
    expect(seen).to.deep.equal(["0 outer.open", "1 outer.open", "0 ping", "0 ping"]);
  });

  it("cannot be avoided by a pipeline, a map or a batch", async () => {
    const root = { ...createRoot([deny]), open: () => remote(createRoot([deny])), all: () => [root.open()] };
    const { api, server } = await overSocket(root, { httpBatch: true });
    for (const start of [pipeline(api), httpBatch(server.url)] as any[]) {
      const calls = [start["issues.comments.get"](1), start.open().issues.comments.get(1)];
      calls.push(mapRemote(start.all(), (each: any) => each.issues.comments.get(1)));
      for (const call of calls) expect((await rejection(call)).message).to.include("denied");
    }
  });

  for (const autoRemote of [false, true]) {
    it(`cannot be avoided by sending the wrapper, with autoRemote ${autoRemote}`, async () => {
      const root = createRoot([deny]);
      const marked = remote(createRoot([deny]).issues);
      const leaks = { bare: () => root.issues, within: () => root, marked: () => marked };
      const { api } = await inMemory({ ...leaks, spread: () => ({ ...root.issues }) }, { autoRemote });
      for (const name of Object.keys(leaks)) {
        const error = await rejection(api[name]());
        expect(error).to.be.instanceOf(RMITransferError);
        expect(error.message).to.include("a namespace cannot be sent");
      }
      expect(await api.spread()).to.deep.equal({});
    });
  }
});

describe("a namespace in a pipeline", () => {
  async function setUp() {
    const seen: string[] = [];
    const open = () => remote(createRoot());
    const root = {
      ...createRoot(),
      open,
      login: () => ({ session: open(), events: (async function* () {})() }),
      all: () => [open(), open()],
    };
    const sent: string[] = [];
    const ends = await overSocket(
      root,
      { interceptors: { incoming: noting(seen) } },
      { interceptors: { outgoing: noting(sent) } },
    );
    return { ...ends, start: pipeline(ends.api) as any, seen, sent };
  }

  it("is reached from a proxy, a namespace and a pending result, under its full name", async () => {
    const { api, start, seen, sent } = await setUp();
    const first = (pipeline(api.issues) as any).ids()[0];
    const result = start.login().session.issues.comments.get(first);
    expect(sent).to.have.length(3);
    expect(await result).to.equal("comment 1");
    expect(seen).to.deep.equal(["issues.ids", "login", "issues.comments.get"]);
  });

  it("is reached from a result that has arrived, and on a local object", async () => {
    const { start } = await setUp();
    const opened = start.open();
    await opened;
    expect(await opened.issues.comments.get(1)).to.equal("comment 1");
    expect(await pipeline(remote(createRoot())).issues.comments.get(1)).to.equal("comment 1");
    for (const from of [opened, start.open()]) expect(await rejection(from.issues.absent())).to.include(FORBIDDEN);
  });

  const maps = {
    "a proxy": (start) => mapRemote(start.issues.ids(), (id: any) => start.issues.comments.get(id)),
    "an element": (start) => mapRemote(start.all(), (each: any) => each.issues.comments.get(each.issues.ids()[0])),
    "a pending result": (start, login = start.login()) =>
      mapRemote(start.issues.ids(), (id: any) => login.session.issues.comments.get(id)),
  };
  for (const [kind, map] of Object.entries(maps)) {
    it(`is reached in a map from ${kind}, in one round trip`, async () => {
      const { start, seen, sent } = await setUp();
      expect(await map(start)).to.deep.equal(["comment 1", kind === "an element" ? "comment 1" : "comment 2"]);
      expect(sent.at(-1)).to.equal("(map)");
      expect(seen.at(-1)).to.equal("issues.comments.get");
    });
  }

  it("is reached in a map whose list has arrived", async () => {
    const { start } = await setUp();
    const all = start.all();
    await all;
    expect(await mapRemote(all, (each: any) => each.issues.get(7))).to.deep.equal(["issue 7", "issue 7"]);
  });
});

describe("namespaces and stubs", () => {
  @RMIStub("namespaces.Prices")
  class Prices {
    @RMIValidate(z.number())
    async of(id: number) {
      return id;
    }
    @RMICacheResult()
    async version() {
      return 0;
    }
    @RMIForbidden()
    async reset() {}
    @RMIRedirect((prices: any, id: number) => (invokeRedirectRemoteMethod as any)(prices, "doubled", id * 2))
    async doubled(id: number) {
      return id;
    }
    @RMIDefaultOnFailure()
    @RMIValidate(z.never())
    async fallback() {
      return this.of(5);
    }
  }
  let versions = 0;
  class DatabasePrices extends Prices {
    override async version() {
      return ++versions;
    }
    wipe() {}
  }

  async function expectPrices(prices) {
    expect(prices).to.be.instanceOf(Prices);
    expect(prices.wipe).to.equal(undefined);
    expect(await rejection(prices.of("1"))).to.include({ code: "RMI_VALIDATION" });
    expect(await rejection(prices.reset())).to.include(FORBIDDEN);
    expect([await prices.doubled(2), await prices.fallback()]).to.deep.equal([4, 5]);
    expect(await prices.version()).to.equal(await prices.version());
    expect(await (pipeline(prices) as any).doubled(3)).to.equal(6);
  }

  it("applies the allow-list and the decorators of a stub that a namespace holds", async () => {
    const root = {
      a: namespace({ prices: namespace(new DatabasePrices()) }),
      b: namespace(new DatabasePrices()),
      self: () => root,
    };
    const { api } = await inMemory(root);
    await expectPrices(api.a.prices);
    expect(await api.b.version()).to.not.equal(await api.a.prices.version());
    for (const name of ["wipe", "reset"])
      expect(await rejection((pipeline(api) as any).self().b[name]())).to.include(FORBIDDEN);
  });

  it("exposes only the namespaces that a stub declares", async () => {
    const ping = () => namespace({ ping() {} });
    const namesOf = (object: object) => [...signaturesOf(object).keys()];
    class Fields {
      listed = ping();
      unlisted = ping();
    }
    const Listing = defineStub(class extends Fields {}, "namespaces.Listing", {}, { namespaces: ["listed"] });
    const Silent = defineStub(class extends Fields {}, "namespaces.Silent");
    const Whole = defineStub(
      class extends RemoteObject {
        own = ping();
      },
      "namespaces.Whole",
    );
    const extended = (Stub: any) =>
      new (class extends Stub {
        added = ping();
      })();
    expect([new Listing(), extended(Listing)].map(namesOf)).to.deep.equal([["listed.ping"], ["listed.ping"]]);
    expect([new Silent(), extended(Silent), extended(Whole)].map(namesOf)).to.deep.equal([[], [], []]);
    expect(namesOf(new Whole())).to.deep.equal(["own.ping"]);
    const { api } = await inMemory(extended(Listing), {}, { stub: Listing });
    await api.listed.ping();
    expect([api.unlisted, api.added]).to.deep.equal([undefined, undefined]);
  });

  it("passes a gateway with its stubs: in a relayed proxy, and as a namespace of the gateway", async () => {
    const wait = () => new Promise(() => started.resolve(currentCall()!.signal));
    const started = deferred<AbortSignal>();
    const shop = namespace({ prices: namespace(new DatabasePrices()), wait });
    const { api: upstream } = await inMemory({ shop, secret: () => "secret" });
    const { api } = await inMemory({
      relayed: () => upstream,
      whole: namespace(upstream),
      part: namespace(upstream.shop),
      prices: namespace(upstream.shop.prices),
      closed: namespace(upstream, { interceptors: deny }),
      sent: () => upstream.shop,
    });
    for (const prices of [(await api.relayed()).shop.prices, api.whole.shop.prices, api.part.prices, api.prices]) {
      await expectPrices(prices);
    }
    expect(await (pipeline(api) as any).relayed().shop.prices.of(1)).to.equal(1);
    expect((await rejection(api.closed.secret())).message).to.include("denied");
    const sent = await api.sent();
    expect([await sent.prices.of(1), sent.secret, api.part.secret]).to.deep.equal([1, undefined, undefined]);

    const controller = new AbortController();
    void withOptions(api, { signal: controller.signal }).part.wait();
    const signal = await started.promise;
    await new Promise((resolve) => ((signal.onabort = resolve), controller.abort()));
  });

  for (const [name, { farcall, server }] of Object.entries(releases)) {
    it(`is called by its dotted names from release ${name}, and passes that release's gateway`, async () => {
      const origin = await startServer({ root: { ...createRoot(), prices: namespace(new DatabasePrices()) } });
      const old = await farcall.connect<any>(origin.url);
      afterTest(() => old.closeWait());
      expect(await old.root["issues.comments.get"](1)).to.equal("comment 1");
      const gateway = await new server.RMIServer({ root: old.root, closeTimeout: 100 }).start();
      afterTest(() => gateway.closeWait());
      const { root } = await startClient(gateway.url);
      expect(await root.issues.comments.get(2)).to.equal("comment 2");
      await expectPrices(root.prices);
    });
  }
});
