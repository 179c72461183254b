import { randomBytes } from "node:crypto";
import { expect } from "chai";
import { RMIConfigurationError, RMIConnectionRefusedError, RMIIOFailureError, RMILimitError } from "farcall";
import { RMIResourceUnavailableError, RemoteObject, declared, defineStub } from "farcall";
import { connectOverNats, natsTopic, serveOnNats } from "farcall/nats";
import { overNats, startNats, startNatsClient, startService } from "../support/nats.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

const echo = { echo: (value) => value };

describe("a service on NATS", () => {
  it("takes the options and hooks of a WebSocket server", async () => {
    class Greeter extends RemoteObject {
      greet() {
        return declared();
      }
    }
    defineStub(Greeter, "nats.Greeter", {});
    const requests: any[] = [];
    const broker = await startNats();
    const nats = await broker.connect();
    await startService(nats, "greeter", {
      name: "instance",
      validateSocket: (request) => requests.push(request),
      authenticate(token) {
        if (token !== "secret") throw new Error("wrong token");
        return "Ada";
      },
      root: (connection) =>
        new (class extends Greeter {
          override greet() {
            return `Hello, ${String(connection.identity)}` as never;
          }
        })(),
    });

    const client = await startNatsClient(nats, "greeter", { auth: "secret", stub: Greeter, inbox: "ada" });
    expect(client.root).to.be.instanceOf(Greeter);
    expect(await client.root.greet()).to.equal("Hello, Ada");
    expect(client.peer.name).to.equal("instance");
    expect(requests[0].service).to.equal("greeter");
    expect(requests[0].replyTo).to.match(/^farcall\.service\.greeter\.client\.ada\.[\w-]{22}$/);

    const refusal = await rejection(connectOverNats(nats, "greeter", { auth: "guess" }));
    expect(refusal).to.be.instanceOf(RMIConnectionRefusedError);
    expect(refusal.message).to.include("wrong token");
  });

  it("holds clients to its limits", async () => {
    const { api, near } = await overNats(echo, { limits: { maxMessageBytes: 4096, maxConnections: 1 } });
    expect(await rejection(api.echo("x".repeat(5000)))).to.be.instanceOf(RMILimitError);
    expect(await api.echo("small")).to.equal("small");
    expect((await rejection(connectOverNats(near, "test"))).message).to.include("maxConnections");
  });

  it("spreads sessions over its instances, and keeps each with its own", async () => {
    const broker = await startNats();
    const services: any[] = [];
    for (const name of ["a", "b"]) {
      services.push(await startService(await broker.connect(), "test", { name, root: { name: () => name } }));
    }
    const nats = await broker.connect();
    const clients = await Promise.all(Array.from({ length: 40 }, () => startNatsClient(nats, "test")));
    expect(services[0].connections.length + services[1].connections.length).to.equal(40);
    expect(new Set(clients.map(({ peer }) => peer.name)).size).to.equal(2);
    for (const { root, peer } of clients) expect(await root.name()).to.equal(peer.name);
  });

  for (const [maxPayload, size] of [
    [2 ** 20, 20 * 2 ** 20],
    [256, 300_000],
  ]) {
    it(`carries ${size} bytes whole through a max_payload of ${maxPayload}`, async () => {
      const { api, client } = await overNats(echo, {}, { auth: "x".repeat(10_000) }, { maxPayload });
      const states: string[] = [];
      client.on("state", (state) => states.push(state));
      const value = { bytes: randomBytes(size), text: "é".repeat(size / 4) };
      const { bytes, text } = await api.echo(value);
      expect(value.bytes.equals(bytes) && text === value.text).to.equal(true);
      expect(states).to.deep.equal([]);
    });
  }

  it("hands over bytes that share no buffer with other messages", async () => {
    const { api } = await overNats(echo);
    const sizes = [10, 3000, 20_000, 40_000, 65_536, 100_000];
    const results = await Promise.all(sizes.map((size) => api.echo(new Uint8Array(size))));
    expect(results.map(({ buffer }) => buffer.byteLength)).to.deep.equal(sizes);
  });

  it("is reported missing at once, by name, when nobody offers it", async () => {
    const nats = await (await startNats()).connect();
    const error = await rejection(connectOverNats(nats, "billing"));
    expect(error).to.be.instanceOf(RMIIOFailureError);
    expect(error.message).to.include('Nobody offers the service "billing"');
    expect(nats.stats().outMsgs, "it believed the broker's first answer").to.equal(1);
  });

  it("says why a connection with noEcho cannot reach its own instance, and lets it reach another", async () => {
    const broker = await startNats();
    const nats = await broker.connect({ noEcho: true });
    await startService(nats, "test", { name: "own" });
    expect((await rejection(connectOverNats(nats, "test"))).message).to.include("noEcho");
    expect((await rejection(connectOverNats(nats, "other"))).message).to.include("Nobody offers");
    await startService(await broker.connect(), "test", { name: "other" });
    expect((await startNatsClient(nats, "test")).peer.name).to.equal("other");
  });

  it("is given up after heartbeat.timeout when a monitor keeps the broker from reporting it missing", async () => {
    const nats = await (await startNats()).connect();
    nats.subscribe(">", { callback() {} });
    const error = await rejection(connectOverNats(nats, "billing", { heartbeat: { timeout: 100 } }));
    expect(error.message).to.include("heartbeat.timeout");
  });

  it("is waited for with waitForServer, until the signal aborts", async () => {
    const nats = await (await startNats()).connect();
    const controller = new AbortController();
    const abandoned = rejection(connectOverNats(nats, "never", { waitForServer: true, signal: controller.signal }));
    const connecting = startNatsClient(nats, "late", { waitForServer: true });
    await until(() => nats.stats().inMsgs >= 2);
    await startService(nats, "late", { root: echo });
    expect(await (await connecting).root.echo(1)).to.equal(1);
    controller.abort("enough");
    expect(await abandoned).to.equal("enough");
  });

  it("leaves no subscription behind", async () => {
    const { near, far, client, service } = await overNats(echo);
    await rejection(connectOverNats(near, "nobody"));
    await client.closeWait();
    await service.closeWait();
    await until(() => [near, far].every((nats: any) => nats.protocol.subscriptions.size() === 0));
  });

  it("closes, like its clients, when the NATS connection does", async () => {
    const [started, closed] = [deferred(), deferred()];
    const hang = () => new Promise(() => started.resolve());
    const { api, client, near, far } = await overNats({ hang }, { onClose: closed.resolve });
    const call = rejection(api.hang());
    await started.promise;
    await near.close();
    expect(await new Promise((resolve) => client.on("close", resolve))).to.be.instanceOf(RMIResourceUnavailableError);
    expect((await call).outcome).to.equal("unknown");
    await far.drain();
    await closed.promise;
    expect((await rejection(connectOverNats(near, "test"))).message).to.include("NATS connection is closed");
    expect((await rejection(serveOnNats(far, "test"))).message).to.include("NATS connection is closed");
  });

  it("says so when the broker is down", async () => {
    const { broker, near, client } = await overNats(echo);
    await Promise.all([broker.kill(), nextEvent(client, "state")]);
    expect((await rejection(connectOverNats(near, "test"))).message).to.include("connection to NATS is down");
    expect((await rejection(serveOnNats(near, "other"))).message).to.include('Cannot serve "other"');
  });

  it("refuses bad arguments", async () => {
    const nats = await (await startNats()).connect();
    for (const attempt of [
      connectOverNats("nats://127.0.0.1" as never, "test"),
      connectOverNats(nats, "test", { failoverDelay: -1 }),
      connectOverNats(nats, "test", { inbox: "" }),
      serveOnNats(nats, "test", { probeInterval: 0 }),
    ].map(rejection)) {
      expect(await attempt).to.be.instanceOf(RMIConfigurationError);
    }
  });
});

describe("names on NATS", () => {
  it("stay text, whatever they hold", async () => {
    const nats = await (await startNats()).connect();
    const names = ["a", "*", ">", "a.b", "a%2Eb", "a.*", "a b", "a\r\nPUB a 0\r\n", "$SYS", "é".repeat(100)];
    const heard: string[][] = [];
    for (const name of names) {
      await startService(nats, name, { root: { name: () => name } });
      natsTopic<string>(nats, name).subscribe((value) => heard.push([name, value]));
    }
    for (const name of names) {
      const { root } = await startNatsClient(nats, name, { inbox: name });
      expect(await root.name()).to.equal(name);
      natsTopic(nats, name).publish(name);
    }
    await nats.flush();
    expect(heard).to.deep.equal(names.map((name) => [name, name]));
    expect((await rejection(connectOverNats(nats, "b"))).message).to.include("Nobody offers");
  });

  it("are refused if empty, too long or not text", async () => {
    const nats = await (await startNats()).connect();
    for (const name of ["", "x".repeat(201), "\ud800", undefined, 7] as string[]) {
      expect(await rejection(serveOnNats(nats, name))).to.be.instanceOf(RMIConfigurationError);
      expect(await rejection(connectOverNats(nats, name))).to.be.instanceOf(RMIConfigurationError);
      expect(() => natsTopic(nats, name)).to.throw(RMIConfigurationError);
    }
  });
});

describe("draining an instance", () => {
  it("finishes its calls and their callbacks, and moves its clients at once", async () => {
    const [started, gate] = [deferred(), deferred()];
    const work = async (report) => {
      started.resolve();
      await gate.promise;
      return report("done");
    };
    // The client must not wait for an instance that has said goodbye.
    const { broker, near, api, client, service } = await overNats(
      { work, name: () => "old" },
      { closeTimeout: 30_000 },
      { closeTimeout: 30_000, failoverDelay: Infinity },
    );
    await startService(await broker.connect(), "test", { root: { name: () => "new" } });
    const call = api.work((text) => text.toUpperCase());
    await started.promise;

    const moved = nextEvent(client, "session");
    const drained = service.closeWait();
    const newcomers = await Promise.all(Array.from({ length: 10 }, () => startNatsClient(near, "test")));
    for (const { root } of newcomers) expect(await root.name()).to.equal("new");
    await until(() => client.state === "reconnecting");
    expect(await rejection(api.name()))
      .to.be.instanceOf(RMIIOFailureError)
      .and.include({ outcome: "not-run" });
    gate.resolve();
    expect(await call).to.equal("DONE");
    await Promise.all([drained, moved]);
    expect(await api.name()).to.equal("new");
  });

  it("delivers a last result that is larger than the window, before closeWait resolves", async () => {
    const size = 12 * 2 ** 20;
    const started = deferred();
    const large = async () => {
      started.resolve();
      await until(() => client.state !== "open");
      return new Uint8Array(size);
    };
    const options = { closeTimeout: 30_000 };
    const { api, client, service, far } = await overNats({ large }, options, options);
    const call = api.large();
    await started.promise;
    await service.closeWait();
    await far.drain();
    expect(await call).to.have.length(size);
  });
});
