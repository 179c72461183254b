import { expect } from "chai";
import { RMIConfigurationError, RMIConnectionRefusedError, RemoteObject, connect, isRemoteObject } from "farcall";
import { RMIError, RMITimeoutError, httpBatch, onUnreferenced, remote, withOptions } from "farcall";
import { RMIHost } from "farcall/host";
import { RMIServer } from "farcall/server";
import { afterTest } from "../support/clean-up.js";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { printed } from "../support/printed.js";
import { RawPeer, type } from "../support/raw-peer.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

class Database extends RemoteObject {
  query() {
    return "secret";
  }
}

describe("the fields of an error", () => {
  const large = "x".repeat(5_000_000);
  const db = new Database();
  const errors = {
    "behind a large field": () => Object.assign(new Error("invalid"), { input: large, db }),
    "deep behind a large field": () => Object.assign(new Error(), { input: large, a: [new Map([[1, { db }]])] }),
    "in its cause": () => new Error("outer", { cause: Object.assign(new Error("inner"), { db, run: () => {} }) }),
    "in an aggregate": () => new AggregateError([Object.assign(new Error(), { input: large }), { db }]),
    "that are live": () => Object.assign(new Error(), { input: large, more: { later: Promise.resolve(db) } }),
  };
  for (const [name, make] of Object.entries(errors)) {
    for (const autoRemote of [false, true]) {
      it(`export nothing ${name}${autoRemote ? ", with autoRemote" : ""}`, async () => {
        const root = { fail: () => Promise.reject(make()), give: () => ({ error: make() }) };
        const { api, served } = await overSocket(root, { autoRemote });
        const [thrown, { error }] = [await rejection(api.fail()), await api.give()];
        for (const arrived of [thrown, error]) expect(arrived).to.be.instanceOf(Error).and.not.instanceOf(RMIError);
        expect(isRemoteObject(thrown.db)).to.equal(false);
        expect(served.statistics).to.include({ exports: 0, liveValues: 0 });
      });
    }
  }
});

describe("after the server has closed a connection", () => {
  it("a client that leaves a callback unanswered gets few more calls served", async () => {
    let served = 0;
    const server = await startServer({ root: { ask: (back) => back(), ping: () => served++ }, closeTimeout: 60_000 });
    const peer = await RawPeer.connect(server.url);
    peer.send([type.CALL, ++peer.lastCallId, "", "ask", 0, 1, -16, 0, 0, 1, 0, 3]);
    await until(() => peer.messages.some(([kind]) => kind === type.CALL));
    server.connections[0].close();
    await until(() => peer.messages.some(([kind]) => kind === type.CLOSING));
    for (let count = 0; count < 100; count++) await peer.call("", "ping");
    expect(served).to.be.at.most(9);
    server.connections[0].abort();
  });

  it("a client that had begun to close first is held to it too", async () => {
    const server = await startServer({ root: { ping: () => "served" }, closeTimeout: 600_000 });
    const peer = await RawPeer.connect(server.url);
    const [served] = server.connections;
    afterTest(() => served.abort());
    peer.send([type.CLOSING, false]);
    await until(() => served.state === "closing");
    served.close();
    await until(async () => (await peer.call("", "ping")).value.outcome === "not-run");
  });

  it("a client with no callback to answer gets none served", async () => {
    let served = 0;
    const server = await startServer({ root: { ping: () => served++ }, closeTimeout: 60_000 });
    const peer = await RawPeer.connect(server.url);
    server.connections[0].close();
    await until(() => peer.messages.some(([kind]) => kind === type.CLOSING));
    expect((await peer.call("", "ping")).value).to.include({ outcome: "not-run" });
    expect(served).to.equal(0);
    server.connections[0].abort();
  });

  it("a callback that is running can still call back", async () => {
    const { api, served, client } = await overSocket(
      { ask: (back) => back(), ping: () => 1 },
      { closeTimeout: 60_000 },
      { closeTimeout: 60_000 },
    );
    const answer = await api.ask(async () => {
      served.close();
      await nextEvent(client, "state");
      return (await api.ping()) + (await api.ping());
    });
    expect(answer).to.equal(2);
  });
});

describe("a private scope", () => {
  it("cannot be held by the peer", async () => {
    const server = await startServer({ root: {} });
    const peer = await RawPeer.connect(server.url, { root: [0, "take"] });
    const freed = deferred();
    const scope = server.connections[0].newVariables() as any;
    void scope.root.take(remote({ [onUnreferenced]: freed.resolve }));
    await until(() => peer.messages.some(([kind]) => kind === type.SCOPE));
    peer.send(peer.messages.find(([kind]) => kind === type.SCOPE)!);
    expect(await peer.goodbye()).to.include({ name: "RMIProtocolError" });
    await freed.promise;
  });
});

describe("a subclass of RMIServer", () => {
  async function start<Server extends RMIServer>(server: Server) {
    afterTest(() => server.closeWait());
    return server.start();
  }

  it("refuses through methods that have the names of hooks", async () => {
    class Strict extends RMIServer {
      readonly why = "go away";
      validateSocket() {
        throw new Error(this.why);
      }
    }
    const failure = await rejection(connect((await start(new Strict())).url));
    expect(failure).to.be.instanceOf(RMIConnectionRefusedError).and.have.property("message").that.includes("go away");
  });

  it("admits through them, and through fields", async () => {
    class Named extends RMIServer {
      authenticate = (name) => `user ${name}`;
      setupConnection(connection) {
        connection.putContextVariable("who", connection.identity);
      }
    }
    const client = await startClient((await start(new Named())).url, { auth: "ada" });
    expect(await client.getRemoteContextVariable("who")).to.equal("user ada");
  });

  it("says so if an option hides one", async () => {
    class Both extends RMIServer {
      authenticate() {}
    }
    await start(new Both({ authenticate: () => 1 }));
    expect(printed.join()).to.include("both an option and a method authenticate");
  });
});

describe("a subclass of RMIHost", () => {
  it("has its methods and fields with the names of hooks act as the hooks", async () => {
    const heard: unknown[] = [];
    class Guarded extends RMIHost {
      onCallError = (error: Error) => heard.push(error.message);
      authenticate(key: unknown) {
        if (key !== "right") throw new Error("go away");
      }
    }
    const host = new Guarded({ root: { fail: () => Promise.reject(new Error("failed")) } });
    afterTest(() => host.closeWait());
    const fetch = (url: string, init: RequestInit) => host.fetch(new Request(url, init));
    const call = (auth: string) => rejection(httpBatch<any>("http://127.0.0.1/", { auth, fetch }).fail());
    expect(await call("wrong")).to.be.instanceOf(RMIConnectionRefusedError);
    await call("right");
    expect(heard).to.deep.equal(["failed"]);
  });
});

describe("the host of a server", () => {
  it("cannot be empty", () => {
    for (const host of ["", " ", null]) expect(() => new RMIServer({ host })).to.throw(RMIConfigurationError, "host");
  });
});

describe("an RMIError that the callee's own code raises", () => {
  async function failingService() {
    const { api, client } = await overSocket({ ping() {} });
    await client.closeWait();
    return api;
  }

  it('arrives with the outcome "ran", and the inner error as its cause', async () => {
    const receipts = await failingService();
    const { api } = await overSocket({
      pay: () => receipts.ping(),
      payLater: () => ({ done: receipts.ping() }),
      async *payInParts() {
        yield await receipts.ping();
      },
    });
    for (const call of [api.pay(), (await api.payLater()).done, (await api.payInParts()).next()]) {
      const error = await rejection(call);
      expect(error).to.include({ code: "RMI_RESOURCE_UNAVAILABLE", outcome: "ran" });
      expect(error.cause).to.include({ code: "RMI_RESOURCE_UNAVAILABLE", outcome: "not-run" });
    }
  });

  it("does so from an interceptor too, once the method has run", async () => {
    const incoming = async (_call, next) => {
      await next();
      throw new RMITimeoutError("the audit log did not answer");
    };
    const { api } = await overSocket({ pay() {} }, { interceptors: { incoming } });
    expect(await rejection(api.pay())).to.include({ outcome: "ran" });
  });

  it("keeps its outcome through a relay, which runs no method", async () => {
    const { api: inner, client } = await overSocket({ ping() {} });
    const { api } = await overSocket({ service: () => inner });
    const relayed = await api.service();
    await client.closeWait();
    expect(await rejection(withOptions(relayed, {}).ping())).to.include({ outcome: "not-run" });
  });
});
