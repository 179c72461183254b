import { readFile } from "node:fs/promises";
import { expect } from "chai";
import * as farcall from "farcall";
import { connect, defineValueClass, oneWay, release, remote, RMIError, withOptions } from "farcall";
import { RMIConnectionRefusedError, RMIIOFailureError, RMITimeoutError, RMITransferError } from "farcall";
import { defineStub, RMIDefaultOnFailure, SingleClassResolver } from "farcall";
import { overSocket, startClient, startServer, tables } from "../support/connections.js";
import { startProcess } from "../support/processes.js";
import { Relay } from "../support/relay.js";
import { deferred, rejection, until } from "../support/waiting.js";

/** What the caller catches when the method throws this. */
async function caught(thrown: unknown, serverOptions = {}, clientOptions = {}) {
  const fail = () => {
    throw thrown;
  };
  const { api } = await overSocket({ fail, later: async () => fail() }, serverOptions, clientOptions);
  const [now, later] = await Promise.all([api.fail(), api.later()].map(rejection));
  expect(String(later)).to.equal(String(now));
  return now;
}

describe("application errors", () => {
  it("keep their built-in class, name and message", async () => {
    for (const Type of [Error, EvalError, RangeError, ReferenceError, SyntaxError, TypeError, URIError]) {
      const error = await caught(new Type("why"));
      expect([error.constructor, error.name, error.message]).to.deep.equal([Type, Type.name, "why"]);
    }
    const aborted = await caught(new DOMException("stopped", "AbortError"));
    expect(aborted).to.be.instanceOf(DOMException).and.include({ name: "AbortError", message: "stopped", code: 20 });
  });

  it("keep their chain of causes, and the errors of an AggregateError", async () => {
    const cause = new TypeError("middle", { cause: { status: 404 } });
    const error = await caught(new AggregateError([new RangeError("one"), 2], "all", { cause }));
    expect(error).to.be.instanceOf(AggregateError);
    expect(error.errors.map(String)).to.deep.equal(["RangeError: one", "2"]);
    expect(error.cause).to.be.instanceOf(TypeError).with.deep.property("cause", { status: 404 });
    expect(Object.keys(error)).to.deep.equal([]);
  });

  it("keep a cause that leads back to them", async () => {
    const thrown = new Error("loop");
    const error = await caught(Object.assign(thrown, { cause: new Error("inner", { cause: thrown }) }));
    expect(error.cause.cause).to.equal(error);
  });

  it("keep their by-value fields, and leave behind the others without exporting them", async () => {
    const fields = { code: 7, when: new Date(1), detail: { tags: new Set(["a"]) } };
    const others = { retry() {}, socket: new (class Socket {})(), handle: { nested: remote({}) }, symbol: Symbol() };
    const { api, client, served } = await overSocket(
      { fail: () => Promise.reject(Object.assign(new Error("why"), fields, others)) },
      { autoRemote: true },
    );
    expect({ ...(await rejection(api.fail())) }).to.deep.equal(fields);
    expect(tables(client, served)).to.deep.equal([0, 0, 0, 0]);
  });

  it("keep the fields of Node's own errors", async () => {
    const { api } = await overSocket({ read: () => readFile(new URL("missing", import.meta.url)) });
    expect(await rejection(api.read())).to.include({ code: "ENOENT", syscall: "open" });
  });

  class NotFound extends Error {
    override name = "NotFound";
    constructor(readonly path: string) {
      super(`no ${path}`);
    }
  }

  it("of an unknown class arrive as an Error with that name", async () => {
    const error = await caught(new NotFound("/a"));
    expect(error.constructor).to.equal(Error);
    expect(error).to.include({ name: "NotFound", message: "no /a", path: "/a" });
  });

  it("of a registered class arrive as that class, if the receiver knows it", async () => {
    class Registered extends NotFound {}
    defineValueClass(Registered, "errors.Registered");
    expect(await caught(new Registered("/a")))
      .to.be.instanceOf(Registered)
      .and.include({ path: "/a" });
    const resolver = new SingleClassResolver("errors.NotFound", NotFound);
    expect(await caught(new NotFound("/a"), { resolver }, { resolver })).to.be.instanceOf(NotFound);
    const unknown = await caught(new Registered("/a"), {}, { resolver });
    expect([unknown.constructor, unknown.name, unknown.path]).to.deep.equal([Error, "NotFound", "/a"]);
  });

  it("can be any value", async () => {
    for (const thrown of [undefined, null, 0, "text", { status: 404 }])
      expect(await caught(thrown)).to.deep.equal(thrown);
  });

  it("that cannot travel become a failure of a call that ran", async () => {
    const thrown = new (class Oddity {})();
    const { api } = await overSocket({ fail: () => Promise.reject(thrown) });
    const error = await rejection(api.fail());
    expect(error).to.be.instanceOf(RMITransferError).and.include({ outcome: "ran" });
    expect(error.message).to.include("Oddity");
  });

  it("come from a callback as they do from a method", async () => {
    const { api } = await overSocket({ run: (callback) => callback() });
    const error = await rejection(api.run(() => Promise.reject(new RangeError("in the callback"))));
    expect(error).to.be.instanceOf(RangeError).and.include({ message: "in the callback" });
  });

  describe("stacks", () => {
    const origin = /secretFunction/;
    function secretFunction() {
      return new AggregateError([new Error("member")], "why", { cause: new Error("cause") });
    }
    const stacksOf = (error) => [error.stack, error.cause.stack, error.errors[0].stack];

    it("stay behind by default, even if the caller sets exposeStacks", async () => {
      const thrown = secretFunction();
      Object.defineProperty(thrown, "stack", { value: thrown.stack, enumerable: true });
      for (const stack of stacksOf(thrown)) expect(stack).to.match(origin);
      for (const stack of stacksOf(await caught(thrown, {}, { exposeStacks: true })))
        expect(stack).not.to.match(origin);
    });

    it("stay behind for errors that are returned", async () => {
      const { api } = await overSocket({ get: secretFunction });
      for (const stack of stacksOf(await api.get())) expect(stack).not.to.match(origin);
    });

    it("travel with exposeStacks", async () => {
      const thrown = secretFunction();
      const [own, ...inner] = stacksOf(await caught(thrown, { exposeStacks: true }));
      // The caller's frames follow the callee's.
      expect([own.slice(0, thrown.stack!.length), ...inner]).to.deep.equal(stacksOf(thrown));
    });
  });

  describe("mapError", () => {
    const secret = new Error("password=hunter2");

    it("rewrites them first, or keeps them by returning nothing", async () => {
      const mapError = (error) => (error === secret ? new TypeError("internal error") : undefined);
      expect(String(await caught(secret, { mapError }))).to.equal("TypeError: internal error");
      expect(String(await caught(new RangeError("public"), { mapError }))).to.equal("RangeError: public");
    });

    it("that throws lets nothing out, and is reported", async () => {
      const reported: unknown[] = [];
      const mapError = (error) => {
        throw error;
      };
      const error = await caught(secret, { mapError, onError: (fault) => reported.push(fault) });
      expect(String(error)).not.to.include("hunter2");
      expect(reported).to.deep.equal([secret, secret]);
    });

    it("covers rejected promises and streams inside a result", async () => {
      async function* failing() {
        yield* await Promise.reject(secret);
      }
      const root = { get: () => ({ promise: Promise.reject(secret), stream: failing() }) };
      const { promise, stream } = await (await overSocket(root, { mapError: () => new Error("hidden") })).api.get();
      for (const pending of [promise, stream.next()]) expect((await rejection(pending)).message).to.equal("hidden");
    });

    it("does not see the library's failures, which carry nothing of what a getter threw", async () => {
      const seen: unknown[] = [];
      const result = {
        get value() {
          throw secret;
        },
      };
      const { api } = await overSocket({ get: () => result }, { mapError: (error) => void seen.push(error) });
      const error = await rejection(api.get());
      expect(error).to.be.instanceOf(RMITransferError);
      expect([seen, error.cause, error.message.includes("hunter2")]).to.deep.equal([[], undefined, false]);
    });
  });
});

describe("failures", () => {
  it("have stable names and codes", () => {
    const classes = Object.entries<any>(farcall).filter(([, type]) => type.prototype instanceof RMIError);
    for (const [name, Type] of classes) expect(new Type().name).to.equal(name);
    expect(Object.fromEntries(classes.map(([name, Type]) => [name, new Type().code]))).to.deep.equal({
      RMIIOFailureError: "RMI_IO_FAILURE",
      RMIResourceUnavailableError: "RMI_RESOURCE_UNAVAILABLE",
      RMICallForbiddenError: "RMI_CALL_FORBIDDEN",
      RMITransferError: "RMI_TRANSFER",
      RMIValidationError: "RMI_VALIDATION",
      RMITimeoutError: "RMI_TIMEOUT",
      RMILimitError: "RMI_LIMIT",
      RMIProtocolError: "RMI_PROTOCOL",
      RMIConnectionRefusedError: "RMI_CONNECTION_REFUSED",
      RMIShutdownRequestDeniedError: "RMI_SHUTDOWN_REQUEST_DENIED",
      RMIConfigurationError: "RMI_CONFIGURATION",
    });
  });

  it("are told from application errors by the kind of reply, not by class", async () => {
    class Service {
      throws(): Promise<string> {
        return Promise.resolve("default");
      }
      fails(): Promise<unknown> {
        return Promise.resolve("default");
      }
    }
    defineStub(Service, "errors.Service", { throws: [RMIDefaultOnFailure()], fails: [RMIDefaultOnFailure()] });
    class Implementation extends Service {
      override throws = () => Promise.reject(new RMITimeoutError("my own"));
      override fails = async () => Symbol();
    }
    const { api } = await overSocket(new Implementation(), {}, { stub: Service });
    expect(await api.fails()).to.equal("default");
    expect(await rejection(api.throws()))
      .to.be.instanceOf(RMITimeoutError)
      .and.include({ message: "my own" });
  });

  it("name the method and the option that helps", async () => {
    const root = { hang: () => deferred().promise, take() {} };
    const { api } = await overSocket(root, { limits: { maxMessageBytes: 2000 } });
    expect((await rejection(withOptions(api, { timeout: 1 }).hang())).message).to.match(/"hang".*timeout/);
    expect((await rejection(api.take("x".repeat(3000)))).message).to.match(/"take".*limits\.maxMessageBytes/);
  });

  it("settle every call when the socket breaks, each with its outcome", async () => {
    const started = deferred();
    const server = await startServer({ root: { hang: () => (started.resolve(), deferred().promise) } });
    const relay = await Relay.to(server.port);
    const { root: api } = await startClient(relay.url, { reconnect: false });
    const sent = rejection(api.hang());
    await started.promise;
    relay.cut();
    expect(await sent)
      .to.be.instanceOf(RMIIOFailureError)
      .and.include({ outcome: "unknown" });
    expect(await rejection(api.hang()))
      .to.be.instanceOf(RMIError)
      .and.include({ outcome: "not-run" });
  });

  it("of one value leave the other calls of its frame alone", async () => {
    const thenThrows = {
      get then() {
        throw new Error("then");
      },
    };
    const { proxy: revoked, revoke } = Proxy.revocable({}, {});
    revoke();
    const results = [1, Symbol(), thenThrows, [revoked], revoked, 2];
    const { api, client } = await overSocket({ get: (index) => results[index] });
    const settled = await Promise.allSettled([...results.map((_, index) => api.get(index)), api.get(revoked)]);
    expect(settled.map((result) => result.status === "fulfilled" && result.value)).to.deep.equal([
      1,
      false,
      false,
      false,
      false,
      2,
      false,
    ]);
    expect(client.state).to.equal("open");
  });

  it("settle a call whose error cannot even be looked at", async () => {
    const { proxy: revoked, revoke } = Proxy.revocable({}, {});
    revoke();
    const unreadable = Object.defineProperty(new Error(), "message", {
      get() {
        throw unreadable;
      },
    });
    for (const thrown of [revoked, unreadable, Object.assign(new Error(), { message: Symbol() })]) {
      const { api } = await overSocket({ fail: () => Promise.reject(thrown), ping: () => 1 });
      expect(await rejection(api.fail())).to.be.instanceOf(RMITransferError);
      expect(await api.ping()).to.equal(1);
    }
  });
});

describe("a peer", () => {
  for (const mode of ["with-onError", "without-onError"]) {
    it(`cannot end a careless server's process (${mode})`, async () => {
      const server = startProcess(new URL("../fixtures/errors/careless-server.ts", import.meta.url), [mode]);
      const url = await server.line();
      const { root: witness } = await startClient(url);
      expect(await rejection(connect(url, { auth: "wrong" }))).to.be.instanceOf(RMIConnectionRefusedError);

      const relay = await Relay.to(Number(new URL(url).port));
      const clients = [await startClient(url), await startClient(relay.url, { reconnect: false })];
      const called: unknown[] = [];
      for (const { root: api } of clients) {
        await api.watch((news) => Promise.reject(new Error(`${called.push(news)}`)));
        await api.watch((news) => (called.push(news), deferred().promise));
        await api.ignore(Promise.reject(new Error("never awaited")), { nested: Promise.reject(new Error("nor this")) });
        (await api.brittle()).forEach(release);
        await api.brittle();
        oneWay(api).fail();
        oneWay(api).failLater();
        await rejection(api.failLater());
      }
      await witness.notify();
      await until(() => called.length === 8);

      // Half of those callbacks are still running, and now their sessions end.
      await clients[0].closeWait();
      relay.cut();
      await until(async () => (await witness.connections()) === 1);
      expect(await witness.notify()).to.equal(4);
      expect(await witness.connections()).to.equal(1);
      expect([server.child.exitCode, server.stderr()]).to.deep.equal([null, ""]);
    });
  }
});
