import { EventEmitter } from "node:events";
import { expect } from "chai";
import {
  RMICacheResult,
  RMICallForbiddenError,
  RMIConfigurationError,
  RMIDefaultOnFailure,
  RMIExceptionRethrow,
  RMIForbidden,
  RMIRedirect,
  RMIResourceUnavailableError,
  RMIStub,
  RMITimeoutError,
  RMITransferError,
  RemoteObject,
  connect,
  declared,
  defineStub,
  invokeRedirectRemoteMethod,
  isRemoteObject,
  oneWay,
  pipeline,
  withOptions,
} from "farcall";
import { inMemory, overSocket, startServer, untilEmpty } from "../../support/connections.js";
import { RawPeer, type } from "../../support/raw-peer.js";
import { collectUntil, deferred, nextEvent, rejection, until } from "../../support/waiting.js";

class Unreachable extends Error {}

/** A stub whose one method, `get`, has these decorators, served by `implementation`. */
async function serveMethod(decorators: any[], implementation: (...args: any[]) => unknown) {
  class Stub {
    async get(...args: any[]): Promise<any> {
      return { defaultOf: this, args };
    }
  }
  defineStub(Stub, "test.OneMethod", { get: decorators });
  const calls: unknown[][] = [];
  class Served extends Stub {
    override async get(...args: any[]) {
      calls.push(args);
      return implementation(...args);
    }
  }
  const local = new Served();
  return { ...(await inMemory(local, {}, { stub: Stub })), local, calls };
}

class Child extends RemoteObject {
  name() {
    return "child";
  }
}

describe("a stub class", () => {
  const ran: string[] = [];

  @RMIStub("test.Vault")
  class Vault extends RemoteObject {
    open(): Promise<string> {
      return declared();
    }
    @RMIForbidden()
    wipe(): Promise<unknown> {
      return declared();
    }
    @RMIRedirect()
    reset(): Promise<unknown> {
      return declared();
    }
    static reset(vault: Vault) {
      return vault.wipe();
    }
    unimplemented(): Promise<void> {
      return declared();
    }
    @RMIForbidden()
    static destroy() {
      ran.push("destroy");
    }
  }

  class RealVault extends Vault {
    override async open() {
      return "opened";
    }
    override async wipe() {
      return ran.push("wipe");
    }
    helper() {
      ran.push("helper");
    }
  }

  class Unlisted {
    constructor() {
      ran.push("constructor");
    }
    static run() {
      ran.push("static");
    }
  }
  defineStub(Unlisted, "test.Unlisted");

  beforeEach(() => (ran.length = 0));

  it("leaves the local object alone", async () => {
    expect(await new RealVault().wipe()).to.equal(1);
    expect(() => new RealVault().reset()).to.throw(RMIConfigurationError, "only declared");
  });

  it("gives proxies of its class without the stub option, which have only what it declares", async () => {
    const { api } = await inMemory(new RealVault());
    expect(api).to.be.instanceOf(Vault).and.not.instanceOf(RealVault);
    expect(api.helper).to.equal(undefined);
    expect(await api.open()).to.equal("opened");
    expect(await rejection(api.unimplemented())).to.be.instanceOf(RMIConfigurationError);
  });

  it("refuses a forbidden method in the proxy, sending nothing", async () => {
    const { api, client } = await inMemory(new RealVault());
    const { framesSent } = client.statistics;
    const error = await rejection(api.wipe());
    expect(error).to.be.instanceOf(RMICallForbiddenError).and.include({ outcome: "not-run" });
    expect(error.message).to.include('"wipe"').and.include("@RMIForbidden");
    await api.open();
    expect(client.statistics.framesSent).to.equal(framesSent + 1);
  });

  it("is enforced against hand-built frames", async () => {
    const server = await startServer({
      root: new RealVault(),
      constructible: [RealVault],
      setupConnection: (connection) => connection.putContextVariable("vault", new RealVault()),
    });
    const peer = await RawPeer.connect(server.url);
    await until(() => peer.messages.some(([kind]) => kind === type.READY));
    const [GET_VARIABLE, CONSTRUCT, CALL_STATIC, CALL_VARIABLE] = [0, 1, 2, 3];
    const [, id] = (await peer.call("", GET_VARIABLE, "vault")).table;

    const ways = (method: string): [unknown, unknown, ...unknown[]][] => [
      ["", method],
      [id, method],
      ["", CALL_VARIABLE, "vault", method],
    ];
    for (const way of ways("open")) expect((await peer.call(...way)).value).to.equal("opened");
    expect((await peer.call("", CONSTRUCT, "test.Vault")).type).to.equal(type.RETURN);

    const refused: [unknown, unknown, ...unknown[]][] = [
      ...["helper", "wipe", "constructor", "__proto__", "toString"].flatMap(ways),
      ...["test.Unlisted", "Unlisted", "Function", "constructor", "length"].map((name): any => ["", CONSTRUCT, name]),
      ["", CALL_STATIC, "test.Unlisted", "run"],
      ...["destroy", "reset", "call", "bind", "prototype"].map((name): any => ["", CALL_STATIC, "test.Vault", name]),
    ];
    for (const way of refused) {
      const reply = await peer.call(...way);
      expect([reply.type, reply.value.name], String(way)).to.deep.equal([type.FAIL, "RMICallForbiddenError"]);
    }
    expect(ran).to.deep.equal([]);
  });

  it("does not let a peer reach a forbidden method by running its redirect on the callee", async () => {
    const { client, api } = await inMemory(new RealVault(), { constructible: [RealVault] });
    expect(await rejection(client.invokeRemoteStaticMethod(Vault, "reset", api))).to.be.instanceOf(
      RMICallForbiddenError,
    );
    expect(ran).to.deep.equal([]);
  });

  it("hides the methods of a base class that is no stub", async () => {
    @RMIStub("test.Emitter")
    class Emitter extends EventEmitter {
      async ping() {}
    }
    const peer = await RawPeer.connect((await startServer({ root: new Emitter() })).url);
    expect(peer.welcome.root).to.deep.equal([1, "test.Emitter", "ping"]);
    expect((await peer.call("", "emit", "error")).type).to.equal(type.FAIL);
  });

  it("lets an implementation forbid a method, and a stub that redeclares one lift that", async () => {
    class Stricter extends RealVault {
      @RMIForbidden()
      override async open() {
        return "opened";
      }
    }
    @RMIStub("test.OpenVault")
    class OpenVault extends Vault {
      override async wipe() {
        return "wiped";
      }
    }
    expect(await rejection((await inMemory(new Stricter())).api.open())).to.be.instanceOf(RMICallForbiddenError);
    expect(await (await inMemory(new OpenVault())).api.wipe()).to.equal("wiped");
  });

  it("fails `connect` when the root is not the stub that was asked for", async () => {
    const error = await rejection(connect((await startServer({ root: { open() {} } })).url, { stub: Vault }));
    expect(error).to.be.instanceOf(RMIConfigurationError);
    expect(error.message).to.include("test.Vault");
  });

  it("treats a method that an older server lacks as a failure, so that its default runs", async () => {
    class Older {
      old() {}
    }
    class Newer {
      old() {}
      added() {
        return "default";
      }
    }
    defineStub(Older, "test.Versioned");
    defineStub(Newer, "test.Versioned", { added: [RMIDefaultOnFailure()] });
    expect(await (await inMemory(new Older(), {}, { stub: Newer })).api.added()).to.equal("default");
    expect(await (await inMemory(new Newer(), {}, { stub: Older })).api.old()).to.equal(undefined);
  });

  it("applies its decorators once, at the caller, through a relay", async () => {
    const redirect = RMIRedirect(async (proxy: any) => [await invokeRedirectRemoteMethod(proxy, "get")]);
    const first = await serveMethod([redirect], () => "hi");
    const second = await inMemory({ fetch: () => first.api });
    expect(await (await second.api.fetch()).get()).to.deep.equal(["hi"]);
  });
});

describe("a wrongly defined stub is a configuration error:", () => {
  const define = (methods: object) => () =>
    defineStub(
      class {
        get() {}
        _hidden() {}
        get accessor() {
          return 1;
        }
      },
      "test.Wrong",
      methods,
    );
  const cases: Record<string, [() => unknown, string]> = {
    "rethrow with default": [define({ get: [RMIExceptionRethrow(Error), RMIDefaultOnFailure()] }), "not both"],
    "default with rethrow": [define({ get: [RMIDefaultOnFailure(), RMIExceptionRethrow(Error)] }), "not both"],
    "cache with forbidden": [define({ get: [RMICacheResult(), RMIForbidden()] }), "not both"],
    "a redirect to nothing": [define({ get: [RMIRedirect()] }), "no static method"],
    "a misspelled method": [define({ gte: [RMIForbidden()] }), "declares no method gte"],
    "an accessor": [define({ accessor: [RMIForbidden()] }), "public, named methods"],
    "a method that cannot be called": [define({ _hidden: [RMICacheResult()] }), "cannot be called remotely"],
    "no array": [define({ get: RMIForbidden() }), "in an array"],
    "no error class": [() => RMIExceptionRethrow(undefined as never), "takes an error class"],
    "no name": [() => RMIStub(class {} as never), "needs a name"],
    "a caller's decorator on a static method": [
      () =>
        class {
          @RMICacheResult()
          static get() {}
        },
      "static methods have none",
    ],
    "a redirect to nothing, in decorator syntax": [
      () => {
        @RMIStub("test.Wrong")
        class Wrong {
          @RMIRedirect()
          get() {}
        }
        return Wrong;
      },
      "no static method",
    ],
  };
  for (const factory of [RMIForbidden, RMICacheResult, RMIDefaultOnFailure, RMIRedirect]) {
    cases[`${factory.name} without parentheses`] = [define({ get: [factory] }), `@${factory.name}()`];
  }
  for (const [title, [run, message]] of Object.entries(cases)) {
    it(title, () => void expect(run).to.throw(RMIConfigurationError, message));
  }
});

describe("@RMIRedirect", () => {
  const doubled = () =>
    RMIRedirect(async (proxy: any, n: number) => 2 * (await invokeRedirectRemoteMethod(proxy, "get", n)));

  it("gets the proxy and the arguments, in place of the call, and rejects if it throws", async () => {
    const redirect = RMIRedirect((...args: unknown[]) => (args[1] ? args : expect.fail("thrown")));
    const { api, calls } = await serveMethod([redirect], () => {});
    expect(await api.get(1, 2)).to.have.ordered.members([api, 1, 2]);
    expect(await rejection(api.get())).to.include({ message: "thrown" });
    expect(calls).to.deep.equal([]);
  });

  it("passes a view's options on to the real call", async () => {
    const { api } = await serveMethod([doubled()], () => deferred().promise);
    expect(await rejection(withOptions(api, { timeout: 1 }).get(1))).to.be.instanceOf(RMITimeoutError);
  });

  it("gets the results of its own calls under oneWay, and reports what it throws", async () => {
    const redirect = RMIRedirect(async (proxy: any) => Promise.reject(await invokeRedirectRemoteMethod(proxy, "get")));
    const { api, client } = await serveMethod([redirect], () => "result");
    expect(oneWay<any>(api).get()).to.equal(undefined);
    expect(await nextEvent(client, "error")).to.equal("result");
  });

  it("is what a pipeline goes on from", async () => {
    const redirect = RMIRedirect(
      async (proxy: any) => (await invokeRedirectRemoteMethod<any, any>(proxy, "get")).child,
    );
    const { api } = await serveMethod([redirect], () => ({ child: new Child() }));
    expect(await (pipeline(api) as any).get().name()).to.equal("child");
  });

  it("calls the method itself when invokeRedirectRemoteMethod is given a local object", async () => {
    const { local } = await serveMethod([doubled()], (n) => n + 1);
    expect(await invokeRedirectRemoteMethod(local, "get", 1)).to.equal(2);
  });
});

describe("decorators apply in their own order, however they are written:", () => {
  const marked = () => RMIRedirect(async (proxy: any) => ({ real: await invokeRedirectRemoteMethod(proxy, "get") }));

  for (const order of ["slice", "toReversed"] as const) {
    it(`redirect, cache, the call, rethrow (${order})`, async () => {
      const results: unknown[] = [Symbol(), 1, 2];
      const { api } = await serveMethod([marked(), RMICacheResult(), RMIExceptionRethrow(Unreachable)][order](), () =>
        results.shift(),
      );
      const error = await rejection(api.get());
      expect(error).to.be.instanceOf(Unreachable);
      expect(error.cause).to.be.instanceOf(RMITransferError).and.include({ outcome: "ran" });
      const [first, second] = [await api.get(), await api.get()];
      expect([first, second]).to.deep.equal([{ real: 1 }, { real: 1 }]);
      expect(first).to.not.equal(second);
    });

    it(`redirect, forbidden, default (${order})`, async () => {
      const { api, calls } = await serveMethod([marked(), RMIForbidden(), RMIDefaultOnFailure()][order](), () => {});
      expect((await api.get()).real.defaultOf).to.equal(api);
      expect(calls).to.deep.equal([]);
    });

    it(`a default is not cached (${order})`, async () => {
      const results: unknown[] = [Symbol(), "real"];
      const { api } = await serveMethod([RMICacheResult(), RMIDefaultOnFailure()][order](), () => results.shift());
      expect(await api.get()).to.have.property("defaultOf");
      expect(await api.get()).to.equal("real");
    });
  }
});

describe("@RMIDefaultOnFailure", () => {
  it("runs the stub's body with the proxy and the arguments, after a time-out or a close", async () => {
    const { api, client } = await serveMethod([RMIDefaultOnFailure()], () => deferred().promise);
    expect((await withOptions(api, { timeout: 1 }).get(1)).args).to.deep.equal([1]);
    await client.closeWait();
    const { defaultOf, args } = await api.get(1, 2);
    expect([defaultOf, ...args]).to.have.ordered.members([api, 1, 2]);
  });

  it("does not run when the caller aborts, or for a failure of another call that the method passes on", async () => {
    const other = await inMemory({ get() {} });
    await other.client.closeWait();
    const { api } = await serveMethod([RMIDefaultOnFailure()], () => other.api.get());
    expect(await rejection(withOptions(api, { signal: AbortSignal.abort("stop") }).get())).to.equal("stop");
    expect(await rejection(api.get())).to.be.instanceOf(RMIResourceUnavailableError);
  });
});

describe("@RMIForbidden", () => {
  it("reports a one-way call to the connection", async () => {
    const { api, client } = await serveMethod([RMIForbidden()], () => {});
    expect(oneWay<any>(api).get()).to.equal(undefined);
    expect(await nextEvent(client, "error")).to.be.instanceOf(RMICallForbiddenError);
  });
});

describe("@RMICacheResult", () => {
  it("shares one call among concurrent callers, views and later ones, and keeps undefined too", async () => {
    const { api, calls } = await serveMethod([RMICacheResult()], () => {});
    await Promise.all([api.get(), api.get(), withOptions(api, { metadata: { a: 1 } }).get()]);
    await Promise.all([api.get(), withOptions(api, { timeout: 10_000 }).get()]);
    expect(calls).to.have.length(1);
  });

  it("does not keep an error", async () => {
    let failing = true;
    const { api, calls } = await serveMethod([RMICacheResult()], () => (failing ? Promise.reject("no") : "yes"));
    expect(await Promise.all([rejection(api.get()), rejection(api.get())])).to.deep.equal(["no", "no"]);
    failing = false;
    expect([await api.get(), await api.get(), calls.length]).to.deep.equal(["yes", "yes", 2]);
  });

  it("keeps a result for each proxy", async () => {
    let count = 0;
    const { api, client } = await serveMethod([RMICacheResult()], () => ++count);
    const scoped = client.newVariables().root;
    expect([await api.get(), await scoped.get(), await api.get(), await scoped.get()]).to.deep.equal([1, 2, 1, 2]);
  });

  it("lets a caller give up without failing the others, whichever came first", async () => {
    const answer = deferred();
    const { api } = await serveMethod([RMICacheResult()], () => answer.promise);
    const controller = new AbortController();
    const view = withOptions(api, { signal: controller.signal });
    const [before, patient, later] = [view.get(), api.get(), view.get()];
    controller.abort("stop");
    expect([await rejection(before), await rejection(later)]).to.deep.equal(["stop", "stop"]);
    answer.resolve("answer");
    expect(await patient).to.equal("answer");
  });

  it("keeps the success of a view with a time-out", async () => {
    const { api, calls } = await serveMethod([RMICacheResult()], () => 1);
    await withOptions(api, { timeout: 10_000 }).get();
    await api.get();
    expect(calls).to.have.length(1);
  });

  it("is passed by with arguments, and one-way", async () => {
    const { api, calls } = await serveMethod([RMICacheResult()], (n = 0) => n);
    expect([await api.get(), await api.get(1), await api.get(2), await api.get()]).to.deep.equal([0, 1, 2, 0]);
    expect(oneWay<any>(api).get()).to.equal(undefined);
    await until(() => calls.length === 4);
  });

  it("keeps a proxy that its callers release, and a pipeline can go on from it", async () => {
    const { api, calls } = await serveMethod([RMICacheResult()], () => new Child());
    for (let round = 0; round < 3; round++) {
      expect(await (pipeline(api) as any).get().name()).to.equal("child");
      using child = await api.get();
      expect(await child.name()).to.equal("child");
    }
    expect(calls).to.have.length(1);
  });

  it("lets go of the result with its proxy, even if that is the result", async () => {
    @RMIStub("test.Selfish")
    class Selfish {
      @RMICacheResult()
      async both() {
        return [this, new Child()];
      }
    }
    const { api, client, served } = await inMemory({ make: () => new Selfish() });
    await (async () => expect((await (await api.make()).both()).every(isRemoteObject)).to.equal(true))();
    await untilEmpty([client, served], collectUntil);
  });

  it("forgets when the root binds to a new session", async () => {
    @RMIStub("test.Generation")
    class Generation {
      constructor(readonly number: number) {}
      @RMICacheResult()
      async get() {
        return this.number;
      }
    }
    const { api, client, server } = await overSocket(
      new Generation(1),
      {},
      { reconnect: { minDelay: 5, maxDelay: 20 } },
    );
    expect(await api.get()).to.equal(1);
    const renewed = nextEvent(client, "session");
    await server.closeWait();
    await startServer({ port: server.port, root: new Generation(2) });
    await renewed;
    expect(await api.get()).to.equal(2);
  });
});
