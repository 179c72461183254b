import { getEventListeners } from "node:events";
import { expect } from "chai";
import {
  RMIConfigurationError,
  RMIIOFailureError,
  RMILimitError,
  RMIResourceUnavailableError,
  RMISerialize,
  RMITimeoutError,
  RMITransferError,
  RemoteObject,
  exit,
  openMailbox,
  preEncode,
  send,
  type ConnectOptions,
} from "farcall";
import fc from "fast-check";
import { decodeValue } from "../../src/messaging/pre-encode.js";
import { inMemory, overSocket, startClient, startServer, untilEmpty } from "../support/connections.js";
import { Relay } from "../support/relay.js";
import { nextEvent, rejection } from "../support/waiting.js";

let writes = 0;

@RMISerialize("test.Counted", { write: () => ++writes, read: () => new Counted() })
class Counted {}

/** A mailbox on the served end, and the way to post to it. */
async function openBox(options: ConnectOptions = {}) {
  const ends = await inMemory({}, options);
  const post = (message: unknown) => send(ends.client, "box", message);
  return { ...ends, post, box: openMailbox<any>(ends.served, "box") };
}

const reconnect = { minDelay: 5, maxDelay: 20 };

describe("a mailbox", () => {
  it("keeps messages in order, among calls, and apart from other mailboxes", async () => {
    const { client, served, api } = await overSocket({ size: () => box.size });
    const [box, other, back] = [openMailbox(served, "box"), openMailbox(served, "other"), openMailbox(client, "box")];
    for (const message of [1, undefined, { a: [2n] }]) void send(client, "box", message);
    void send(client, "other", "elsewhere");
    expect(await api.size()).to.equal(3);
    expect([await box.receive(), await box.receive(), await box.receive()]).to.deep.equal([1, undefined, { a: [2n] }]);
    expect([box.size, await other.receive()]).to.deep.equal([0, "elsewhere"]);
    await send(served, "box", (n: number) => n + 1);
    expect(await ((await back.receive()) as any)(1)).to.equal(2);
  });

  it("gives each message to the receiver that has waited longest, and loses none to one that gave up", async () => {
    const { box, post } = await openBox();
    const controller = new AbortController();
    const gaveUp = [box.receive({ timeout: 1 }), box.receive({ signal: controller.signal })];
    const { signal } = new AbortController();
    const waiting = [box.receive({ signal, timeout: 1e9 }), box.receive()];
    controller.abort("stop");
    expect(await rejection(gaveUp[0])).to.be.instanceOf(RMITimeoutError);
    expect(await rejection(gaveUp[1])).to.equal("stop");
    await Promise.all(["a", "b", "c"].map(post));
    expect(await Promise.all(waiting)).to.deep.equal(["a", "b"]);
    expect(getEventListeners(signal, "abort")).to.deep.equal([]);
    expect(await rejection(box.receive({ signal: controller.signal }))).to.equal("stop");
    expect(await box.receive({ timeout: 0 })).to.equal("c");
    expect(await rejection(box.receive({ timeout: 0 }))).to.be.instanceOf(RMITimeoutError);
    expect(await rejection(box.receive({ timeout: NaN }))).to.be.instanceOf(RMIConfigurationError);
  });

  it("throws the reason of `exit` after the queued messages, and frees its name", async () => {
    const { box, post, client, served } = await openBox();
    void post(1);
    void post(2);
    await exit(client, "box", new RangeError("done"));
    expect(await rejection(post(3))).to.be.instanceOf(RMIResourceUnavailableError);
    const seen: unknown[] = [];
    const error = await rejection(
      (async () => {
        for await (const message of box) seen.push(message);
      })(),
    );
    expect(seen).to.deep.equal([1, 2]);
    expect(error)
      .to.be.instanceOf(RangeError)
      .and.equal(await rejection(box.receive()));

    const next = openMailbox(served, "box");
    box.close();
    await post(4);
    expect(await next.receive()).to.equal(4);
  });

  it("ends its iteration quietly when it is closed, and then refuses messages", async () => {
    const { box, post, served } = await openBox();
    expect(() => openMailbox(served, "box")).to.throw(RMIConfigurationError, "already open");
    await Promise.all([post(1), post(2)]);
    const seen: unknown[] = [];
    for await (const message of box) {
      seen.push(message);
      box[Symbol.dispose]();
    }
    expect([seen, box.size]).to.deep.equal([[1], 0]);
    expect(await rejection(box.receive())).to.be.instanceOf(RMIResourceUnavailableError);
    void post("never awaited");
    const error = await rejection(post(3));
    expect(error).to.be.instanceOf(RMIResourceUnavailableError).and.include({ outcome: "not-run" });
    expect(error.message).to.include("box");
  });

  it("gets what was sent just before the connection closed, and then throws", async () => {
    const { box, post, client, served } = await openBox();
    void post("last");
    await client.closeWait();
    expect(await box.receive()).to.equal("last");
    expect(await rejection(box.receive())).to.be.instanceOf(RMIResourceUnavailableError);
    expect(await rejection(openMailbox(served, "box").receive())).to.be.instanceOf(RMIResourceUnavailableError);
  });

  it("goes on through a resume, and throws after its messages when the session is lost", async () => {
    const server = await startServer();
    const relay = await Relay.to(server.port);
    const client = await startClient(relay.url, { reconnect: { ...reconnect, resumeWindow: 1500 } });
    const [served] = server.connections;
    const boxes = [openMailbox(served, "box"), openMailbox(client, "box")];
    const sendBothWays = (message: number) => Promise.all([client, served].map((end) => send(end, "box", message)));
    const first = sendBothWays(1);
    relay.cut();
    await Promise.all([first, sendBothWays(2)]);
    relay.refusing = true;
    relay.cut();
    for (const box of boxes) {
      expect([await box.receive(), await box.receive()]).to.deep.equal([1, 2]);
      expect(await rejection(box.receive())).to.be.instanceOf(RMIIOFailureError);
    }
  });

  it("throws when the server goes away, and one opened meanwhile belongs to the next session", async () => {
    const { client, server } = await overSocket({}, {}, { reconnect });
    const first = openMailbox(client, "box");
    await server.closeWait();
    expect(await rejection(first.receive())).to.be.instanceOf(RMIIOFailureError);

    const second = openMailbox(client, "box");
    const renewed = nextEvent(client, "session");
    const next = await startServer({ port: server.port });
    await renewed;
    await send(next.connections[0], "box", "hello");
    await next.closeWait();
    expect(await second.receive()).to.equal("hello");
    expect(await rejection(second.receive())).to.be.instanceOf(RMIIOFailureError);
  });

  it("refuses a message that `receive` would have to wait for", async () => {
    const { box, post, client, served } = await openBox();
    for (const message of [new Promise(() => {}), Object.fromEntries([["then", () => {}]])]) {
      expect(await rejection(post(message))).to.be.instanceOf(RMITransferError);
    }
    await untilEmpty([client, served]);
    await post({ later: Promise.resolve(1) });
    expect(await (await box.receive()).later).to.equal(1);
  });

  const bulky = {
    text: () => "x".repeat(40_000),
    "many small objects, pre-encoded": () => [preEncode(Array.from({ length: 300 }, () => ({})))],
    "a Blob": () => new Blob([new Uint8Array(40_000)]),
  };
  for (const [kind, make] of Object.entries(bulky)) {
    it(`refuses messages once it is full of ${kind}, until there is room`, async () => {
      const options = { limits: { maxBufferedBytes: 100_000 }, mapError: () => "hidden" };
      const { box, post, client, served } = await openBox(options);
      await post(make());
      await post(make());
      const error = await rejection(post([make(), () => {}]));
      expect(error).to.be.instanceOf(RMILimitError).and.include({ outcome: "not-run" });
      expect(error.message).to.include('"box" is full').and.include("maxBufferedBytes");
      await untilEmpty([client, served]);
      await box.receive();
      await post(make());
      expect(box.size).to.equal(2);
    });
  }
});

describe("receiveEncoded", () => {
  it("hands on the sender's own bytes without encoding again, and encodes other messages", async () => {
    const [near, far] = [await openBox(), await openBox()];
    for (const size of [1, 100_000]) {
      const message = { counted: new Counted(), bytes: new Uint8Array(size).fill(7) };
      const encoded = preEncode(message);
      const before = writes;
      await near.post(encoded);
      const received = await near.box.receiveEncoded();
      expect(received).to.deep.equal(encoded);
      await far.post(received);
      expect(await far.box.receive()).to.deep.equal(message);
      expect(writes).to.equal(before);
    }
    for (const [sent, message] of [
      ["text", "text"],
      [[preEncode(1)], [1]],
    ]) {
      await near.post(sent);
      await far.post(await near.box.receiveEncoded());
      expect(await far.box.receive()).to.deep.equal(message);
    }
  });

  it("gives what an interceptor made of the message", async () => {
    const incoming = (call, next) => next({ ...call, args: call.args.with(2, "changed") });
    const { box, post } = await openBox({ interceptors: { incoming } });
    await post(preEncode("original"));
    expect(await box.receiveEncoded()).to.deep.equal(preEncode("changed"));
  });

  it("measures the bytes itself, so that handing them on fails that send and not the session", async () => {
    const [near, far] = [await openBox(), await openBox({ limits: { maxDepth: 4, maxItems: 1000 } })];
    for (const message of [[[[[[]]]]], Array(2000).fill(0)]) {
      await near.post(Object.assign(preEncode(message), { items: 1, depth: 1 }));
      expect(await rejection(far.post(await near.box.receiveEncoded()))).to.be.instanceOf(RMILimitError);
    }
    await far.post("still open");
  });

  it("leaves a message that holds a reference for `receive`", async () => {
    const { box, post } = await openBox();
    const refused = box.receiveEncoded();
    await post([() => "called"]);
    expect(await rejection(refused)).to.be.instanceOf(RMITransferError);
    expect(await (await box.receive())[0]()).to.equal("called");
  });
});

describe("preEncode", () => {
  it("captures and encodes once, for arguments, results and messages, at any depth", async () => {
    const value = { list: [1], counted: new Counted() };
    const before = writes;
    const encoded = preEncode(value);
    value.list.push(2);
    const got: unknown[] = [];
    const { api, client, served } = await overSocket({ put: (taken) => void got.push(taken), get: () => encoded });
    const box = openMailbox(served, "box");
    await Promise.all([api.put(encoded), api.put({ inside: [encoded] }), send(client, "box", preEncode(encoded))]);
    const copy = { list: [1], counted: new Counted() };
    expect([...got, await api.get(), await box.receive()]).to.deep.equal([copy, { inside: [copy] }, copy, copy]);
    expect(writes).to.equal(before + 1);
  });

  it("refuses every kind of reference and live value, with its path", async () => {
    const { api } = await inMemory({});
    const live = [Promise.resolve(), new AbortController().signal, new ReadableStream(), new Blob([])];
    for (const value of [() => {}, new RemoteObject(), api, ...live, { async *[Symbol.asyncIterator]() {} }]) {
      expect(() => preEncode({ at: [value] })).to.throw(RMITransferError, "value.at[0]");
    }
  });

  it("gives bytes that decode to the value, and that throw when cut short", () => {
    const values = fc.anything({ withMap: true, withSet: true, withBigInt: true, withTypedArray: true });
    const property = fc.property(values, fc.nat(), (value, cut) => {
      const { bytes } = preEncode(value);
      expect(decodeValue(bytes)).to.deep.equal(value);
      expect(() => decodeValue(bytes.subarray(0, cut % bytes.length))).to.throw("malformed");
    });
    fc.assert(property, { seed: 3 });
  });
});
