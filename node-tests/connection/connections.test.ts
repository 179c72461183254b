import { expect } from "chai";
import { connect, currentCall, memoryTransportPair, oneWay } from "farcall";
import { RMIIOFailureError, RMIResourceUnavailableError } from "farcall";
import { Counter } from "../fixtures/proxies/counter.js";
import { afterTest } from "../support/clean-up.js";
import { inMemory, overSocket, startClient, startServer, tables } from "../support/connections.js";
import { startProcess } from "../support/processes.js";
import { control, RawPeer } from "../support/raw-peer.js";
import { Relay } from "../support/relay.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

const PATIENT = { closeTimeout: 30_000 };

for (const [medium, join] of Object.entries({ "a socket": overSocket, "the in-memory pair": inMemory })) {
  describe(`a connection over ${medium}`, () => {
    it("has equal ends, each with the other's root and name", async () => {
      const { client, served } = await join({ who: () => "a" }, { name: "a" }, { name: "b", root: { who: () => "b" } });
      for (const [end, self, peer] of [
        [client, "b", "a"],
        [served, "a", "b"],
      ] as const) {
        expect([end.self.name, end.peer.name, await end.root.who()]).to.deep.equal([self, peer, peer]);
        expect([end.state, end.protocolVersion]).to.deep.equal(["open", 1]);
      }
    });

    it("has no root where the peer offers none", async () => {
      expect((await join({})).served.root).to.equal(undefined);
    });

    it("keeps statistics that both ends agree on", async () => {
      const gate = deferred();
      const held: unknown[] = [];
      const { api, client, served } = await join({ hold: (...args) => (held.push(args), gate.promise) });
      const before = client.statistics;
      const call = api.hold(() => {}, "x".repeat(1000));
      await until(() => held.length === 1);
      expect(client.statistics).to.include({
        pendingCalls: 1,
        exports: 1,
        imports: 0,
        framesSent: before.framesSent + 1,
      });
      expect(served.statistics).to.include({ pendingCalls: 0, exports: 0, imports: 1 });
      expect(client.statistics.bytesSent - before.bytesSent).to.be.within(1000, 1050);
      gate.resolve(new Counter());
      held.push(await call);
      const { bytesSent, bytesReceived, framesSent, framesReceived } = served.statistics;
      expect(client.statistics).to.include({
        pendingCalls: 0,
        imports: 1,
        bytesSent: bytesReceived,
        bytesReceived: bytesSent,
        framesSent: framesReceived,
        framesReceived: framesSent,
      });
    });

    it("puts the calls of one tick in one frame, and their replies too", async () => {
      const { api, client } = await join({ now: (value) => value, soon: async (value) => value });
      // After this, no frame of the handshake is still on its way.
      await api.now();
      for (const method of ["now", "soon"]) {
        // If a time slice ends among async methods, the last ones reply in another frame. With this clock, none ends.
        if (method === "soon") {
          let now = performance.now();
          performance.now = () => (now += 1e-6);
          afterTest(() => Reflect.deleteProperty(performance, "now"));
        }
        const { framesSent, framesReceived } = client.statistics;
        const values = Array.from({ length: 50 }, (_, index) => index);
        expect(await Promise.all(values.map((value) => api[method](value)))).to.deep.equal(values);
        expect(client.statistics).to.include({ framesSent: framesSent + 1, framesReceived: framesReceived + 1 });
      }
    });

    it("sends without waiting for a timer, and splits a long run of calls into few frames", async () => {
      const { api, client } = await join({ run() {} });
      const { framesSent } = client.statistics;
      const calls = Array.from({ length: 1000 }, () => api.run());
      await Promise.resolve();
      expect(client.statistics.framesSent - framesSent).to.equal(Math.ceil(1000 / 64));
      await Promise.all(calls);
    });

    it("sends each round of calls in one frame, however many rounds there are", async () => {
      const { api, client } = await join({ run() {} });
      const { framesSent } = client.statistics;
      for (let round = 0; round < 8; round++) await Promise.all(Array.from({ length: 40 }, () => api.run()));
      expect(client.statistics.framesSent - framesSent).to.equal(8);
    });

    it("sends the message that fills a batch in that batch's frame", async () => {
      const { api, client } = await join({ take() {} });
      await api.take();
      const { framesSent } = client.statistics;
      const calls = Array.from({ length: 3 }, () => api.take(new Uint8Array(45_000)));
      expect(client.statistics.framesSent - framesSent).to.equal(1);
      await Promise.all(calls);
    });

    it("carries frames of each size at which a WebSocket header changes, both ways", async () => {
      const { api } = await join({ echo: (value) => value });
      for (const edge of [125, 4000, 65_535]) {
        for (let size = edge - 30; size <= edge + 2; size++) {
          const bytes = Uint8Array.from({ length: size }, (_, index) => index + size);
          expect(Buffer.compare(await api.echo(bytes), bytes)).to.equal(0);
        }
      }
    });

    describe("that closes", () => {
      for (const closer of ["client", "served"] as const) {
        it(`from the ${closer} end lets calls in flight finish with their callbacks, and refuses new ones`, async () => {
          const [started, gate] = [deferred(), deferred()];
          const slow = async (callback) => {
            started.resolve();
            await gate.promise;
            return callback((value) => value + 1);
          };
          const ends = await join({ slow }, PATIENT, PATIENT);
          const { api, client, served } = ends;
          const events: unknown[] = [];
          client.on("state", (state) => events.push(state));
          client.on("close", (error) => events.push(error));
          const call = api.slow((increment) => increment(1));
          await started.promise;

          ends[closer].close();
          await until(() => client.state === "closing" && served.state === "closing");
          expect(await rejection(api.slow()))
            .to.be.instanceOf(RMIResourceUnavailableError)
            .and.include({ outcome: "not-run" });
          gate.resolve();
          expect(await call).to.equal(2);
          await Promise.all([client.closeWait(), served.closeWait()]);
          expect(events).to.deep.equal(["closing", "closed", undefined]);
          expect(tables(client, served)).to.deep.equal([0, 0, 0, 0]);
        });
      }

      it("still delivers the calls made just before", async () => {
        const seen: number[] = [];
        const { api, client } = await join({ note: (value) => seen.push(value) }, PATIENT, PATIENT);
        oneWay(api).note(1);
        const call = api.note(2);
        await client.closeWait();
        expect([seen, await call]).to.deep.equal([[1, 2], 2]);
      });

      it("gives up on a call at the deadline", async () => {
        const { api, client } = await join({ hang: () => deferred().promise }, PATIENT, { closeTimeout: 50 });
        const call = rejection(api.hang());
        await client.closeWait();
        expect(await call)
          .to.be.instanceOf(RMIResourceUnavailableError)
          .and.include({ outcome: "unknown" });
      });

      it("inside a served call still answers that call", async () => {
        const leave = async () => {
          await currentCall()!.connection.closeWait();
          return "goodbye";
        };
        const { api, client } = await join({ leave }, PATIENT, PATIENT);
        const closed = nextEvent(client, "close");
        expect(await api.leave()).to.equal("goodbye");
        expect(await closed).to.equal(undefined);
      });

      it("from both ends at once, and twice, ends cleanly", async () => {
        const { client, served } = await join({}, PATIENT, PATIENT);
        const closed = [nextEvent(client, "close"), nextEvent(served, "close")];
        await Promise.all([client, served, client].map((end) => end.closeWait()));
        expect(await Promise.all(closed)).to.deep.equal([undefined, undefined]);
      });

      it("by `await using` is closed after the block", async () => {
        const { client } = await join({});
        {
          await using _connection = client;
        }
        expect(client.state).to.equal("closed");
      });
    });
  });
}

describe("the in-memory pair", () => {
  it("joins ends that connect at different times", async () => {
    const [near, far] = memoryTransportPair();
    const early = startClient(near);
    await new Promise(setImmediate);
    await startClient(far, { root: (value) => 2 * value });
    expect(await (await early).root(2)).to.equal(4);
  });
});

describe("the handshake", () => {
  it("agrees on the highest version that both ends know", async () => {
    const peer = await RawPeer.open((await startServer()).url);
    peer.hello({}, 1, 7);
    expect((await peer.control(control.WELCOME))[1]).to.equal(1);
  });

  it("says so when there is none", async () => {
    const peer = await RawPeer.open((await startServer()).url);
    peer.hello({}, 6, 7);
    const { name, message } = await peer.goodbye();
    expect(name).to.equal("RMIConnectionRefusedError");
    expect(message).to.match(/6 to 7.*1 to 1.*Upgrade/);
  });

  it("names the address when nobody is there", async () => {
    const server = await startServer();
    await server.closeWait();
    const error = await rejection(connect(server.url));
    expect(error).to.be.instanceOf(RMIIOFailureError).with.property("message").that.includes(`${server.port}`);
  });
});

describe("listeners", () => {
  it("that come after a clean close hear of the close at once, and of no error", async () => {
    const { client } = await overSocket({});
    await client.closeWait();
    const heard: unknown[] = [];
    client.on("close", (error) => heard.push(["close", error]));
    client.on("error", (error) => heard.push(["error", error]));
    expect(heard).to.deep.equal([["close", undefined]]);
  });

  it("that come after a break hear of its error at once", async () => {
    const relay = await Relay.to((await startServer()).port);
    const client = await startClient(relay.url, { reconnect: false });
    relay.cut();
    const error = await nextEvent(client, "close");
    expect(error).to.be.instanceOf(RMIIOFailureError);
    const heard: unknown[] = [];
    client.on("close", (late) => heard.push(late));
    client.on("error", (late) => heard.push(late));
    expect(heard).to.have.ordered.members([error, error]);
  });

  it("are taken off by their own remover, and one that throws stops no other", async () => {
    const { client } = await overSocket({});
    const heard: unknown[] = [];
    const listener = () => heard.push("closed");
    client.on("error", (error) => heard.push(error));
    client.on("close", () => {
      throw "thrown";
    });
    client.on("close", listener);
    client.on("close", listener)();
    await client.closeWait();
    expect(heard).to.deep.equal(["thrown", "closed"]);
  });
});

describe("closed connections and servers", () => {
  it("hold no timer, and let the process end", async () => {
    const program = startProcess(new URL("../fixtures/connections/open-and-close.ts", import.meta.url));
    expect(JSON.parse(await program.line())).to.deep.equal({ held: 3, sawTimers: true, left: 0 });
    expect(await program.exited).to.equal(0);
  });
});
