// What happens to calls and failures at the edges of a session.
import { PassThrough } from "node:stream";
import { setImmediate } from "node:timers/promises";
import { encode } from "cborg";
import { expect } from "chai";
import { RMIIOFailureError, RMILimitError, RMITransferError, Topic, connect, exit, oneWay } from "farcall";
import { defineValueClass, openMailbox, pingServer, send } from "farcall";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { RawPeer, control, lower, special, type } from "../support/raw-peer.js";
import { Relay } from "../support/relay.js";
import { deferred, nextEvent, rejection, until } from "../support/waiting.js";

const quickly = { reconnect: { minDelay: 1, maxDelay: 5 } };

async function behindRelay(closeTimeout: number) {
  const notes: unknown[] = [];
  const server = await startServer({ root: { note: (text) => void notes.push(text) } });
  const relay = await Relay.to(server.port);
  const client = await startClient(relay.url, { ...quickly, closeTimeout });
  const down = nextEvent(client, "state");
  relay.refusing = true;
  relay.cut();
  await down;
  return { notes, relay, client };
}

describe("a thrown value whose class ends the call as it is read", () => {
  it("leaves no rejection unhandled", async () => {
    class Expired {}
    defineValueClass(Expired, "edges.Expired", { write: () => 0, read: () => (client.abort(), new Expired()) });
    const { client, api } = await overSocket({ fail: () => Promise.reject(new Expired()) });
    const unhandled: unknown[] = [];
    const note = (error: unknown) => void unhandled.push(error);
    process.on("unhandledRejection", note);
    expect((await rejection(api.fail())).code).to.equal("RMI_RESOURCE_UNAVAILABLE");
    await setImmediate();
    process.off("unhandledRejection", note);
    expect(unhandled).to.deep.equal([]);
  });
});

describe("one-way calls", () => {
  it("that were made while reconnecting are delivered by a close", async () => {
    const { notes, relay, client } = await behindRelay(30_000);
    oneWay(client.root).note("last");
    const closed = client.closeWait();
    relay.refusing = false;
    await closed;
    expect(notes).to.deep.equal(["last"]);
  });

  it("that a close cannot deliver are reported", async () => {
    const { client } = await behindRelay(20);
    const reported = nextEvent(client, "error");
    oneWay(client.root).note("last");
    await client.closeWait();
    expect((await reported).message).to.include("One-way calls were not sent");
  });

  it("all run though a goodbye follows in the same read", async () => {
    let runs = 0;
    const server = await startServer({ root: { save: async () => runs++ } });
    const peer = await RawPeer.connect(server.url);
    // The socket may close first, while some calls still wait for their time slice.
    const closed = nextEvent(server.connections[0], "close");
    // In one process, both messages are in the socket before the server reads.
    peer.send(...Array.from({ length: 200 }, () => [type.CALL, 0, "", "save", 0, 0, 0]));
    peer.socket.send(encode([0, 0, [control.GOODBYE, false, null, ""]]));
    await Promise.all([peer.closed, closed]);
    expect(runs).to.equal(200);
  });

  it("leave alone a stream that a listener happens to return", async () => {
    const [topic, output, heard] = [new Topic(), new PassThrough(), deferred()];
    const { api } = await overSocket({ watch: (listener) => void topic.subscribe(listener) });
    await api.watch(() => (heard.resolve(), output));
    topic.publish(1);
    await heard.promise;
    await setImmediate();
    expect(output.destroyed).to.equal(false);
  });
});

describe("a mailbox", () => {
  it("keeps a message with a Blob before later ones, and before an exit", async () => {
    const { client, served } = await overSocket({});
    const mailbox = openMailbox<any>(served, "inbox");
    void send(client, "inbox", new Blob([new Uint8Array(300_000)]));
    void send(client, "inbox", "second");
    void exit(client, "inbox", "done");
    expect((await mailbox.receive()).size).to.equal(300_000);
    expect(await mailbox.receive()).to.equal("second");
    expect(await rejection(mailbox.receive())).to.equal("done");
  });
});

describe("a failure", () => {
  async function answering(limits?: object) {
    const outcome = deferred();
    const server = await startServer({ limits, root: { ask: (callback) => callback().catch(outcome.resolve) } });
    const peer = await RawPeer.connect(server.url);
    peer.send([type.CALL, 1, "", "ask", 0, 1, special(3), 0, 0, 1, 0, 3]);
    await until(() => peer.messages.length > 0);
    return { server, peer, outcome: outcome.promise };
  }

  it("from a peer is rebuilt, whatever fields it has and however late it is read", async () => {
    const { peer, outcome } = await answering();
    const fields = [3, "constructor", 1, "__proto__", null, "outcome", "ran"];
    const emptyBlob = [10, 1, 0, 3];
    peer.send([type.FAIL, 1, special(15), "RMILimitError", "", "RMILimitError", "no", ...fields, 0, ...emptyBlob]);
    peer.send([type.ITEM, 1, ...lower({ type: "" }), 0], [type.END, 1, true, undefined, 0]);
    const error = await outcome;
    expect(error).to.be.instanceOf(RMILimitError).and.include({ outcome: "ran" });
    expect(error.constructor).to.equal(RMILimitError);
  });

  it("carries no stack, so it fits the lowest limits even with exposeStacks", async () => {
    const server = await startServer({ exposeStacks: true, root: { symbol: async () => Symbol() } });
    const { value } = await (await RawPeer.connect(server.url)).call("", "symbol");
    expect(value).to.include({ name: RMITransferError.name }).and.not.have.property("stack");
  });

  it("to acknowledge cannot make releases pile up", async () => {
    const limits = { maxBufferedBytes: 16_384, maxMessageBytes: 16_384 };
    const { server, peer, outcome } = await answering(limits);
    const [served] = server.connections;
    const table = Array.from({ length: 2000 }, () => [0, 2, 0]).flat();
    let most = 0;
    for (let sequence = 2; served.state === "open" && sequence < 400; sequence++) {
      peer.socket.send(encode([sequence, 0, [type.RETURN, 0, null, ...table, table.length]]));
      await setImmediate();
      most = Math.max(most, served.statistics.bufferedBytes);
    }
    expect(await outcome).to.be.instanceOf(RMIIOFailureError);
    expect(most).to.be.within(limits.maxBufferedBytes, 5 * limits.maxBufferedBytes);
  });

  it("of a hook after authenticate does not end the dialling", async () => {
    let attempts = 0;
    const root = () => {
      if (++attempts < 3) throw new Error("the database is starting");
      return { ready: () => true };
    };
    const client = await startClient((await startServer({ root })).url, { ...quickly, waitForServer: true });
    expect([await client.root.ready(), attempts]).to.deep.equal([true, 3]);
  });
});

describe("an error", () => {
  it("whose fields share a large value is not walked once for each", async () => {
    let walks = 0;
    const shared = [
      Array.from({ length: 50_000 }, () => 1),
      Object.defineProperty({}, "x", { get: () => ++walks, enumerable: true }),
    ];
    const fields = Object.fromEntries(Array.from({ length: 1000 }, (_, index) => [`field${index}`, shared]));
    const { api } = await overSocket({ echo: (value) => value });
    const back = await api.echo(Object.assign(new Error("wide"), fields));
    expect(back.field999).to.equal(back.field0).and.have.length(2);
    expect(walks).to.be.below(10);
  });
});

describe("an abort", () => {
  it("keeps its reason, whatever mapError does to errors", async () => {
    const root = { reasonOf: (signal) => new Promise((resolve) => (signal.onabort = () => resolve(signal.reason))) };
    const { api } = await overSocket({ ...root, ping() {} }, {}, { mapError: () => new Error("hidden") });
    const controller = new AbortController();
    const reason = api.reasonOf(controller.signal);
    await api.ping();
    controller.abort("enough");
    expect(await reason).to.equal("enough");
  });

  it("at any step of dialling leaves no error behind", async () => {
    const { url } = await startServer();
    for (let steps = 0; steps < 6; steps++) {
      const controller = new AbortController();
      const [connecting, pinging] = [connect, pingServer].map((start) => start(url, { signal: controller.signal }));
      for (let left = steps; left > 0; left--) await Promise.resolve();
      controller.abort("stop");
      expect([await rejection(connecting), await pinging]).to.deep.equal(["stop", false]);
    }
    expect(await pingServer(url)).to.equal(true);
  });
});
