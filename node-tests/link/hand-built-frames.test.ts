import { encode } from "cborg";
import { expect } from "chai";
import { remote, RemoteObject, RMIError, RMIProtocolError } from "farcall";
import { Counter } from "../fixtures/proxies/counter.js";
import { startClient, startServer } from "../support/connections.js";
import { RawPeer, code, special, type } from "../support/raw-peer.js";
import { rejection, until } from "../support/waiting.js";

const REFERENCE = special(3);
const [EXPORTED, RETURNED] = [0, 1];

/** A call on the root whose one argument is a reference. */
function callWithReference(peer: RawPeer, method: string, ...entry: unknown[]) {
  peer.send([type.CALL, ++peer.lastCallId, "", method, 0, 1, REFERENCE, 0, ...entry, entry.length]);
}

describe("hand-built frames", () => {
  let reached: string[];
  let kept: any;
  const reach = (what: string) => () => void reached.push(what);

  class Target extends RemoteObject {
    field = reach("field");
    nested = { method: reach("nested") };
    get accessor() {
      reached.push("accessor");
      return reach("accessor's function");
    }
    static helper() {
      reached.push("static");
    }
    _internal() {
      reached.push("_internal");
    }
    toJSON() {
      reached.push("toJSON");
    }
    override toString() {
      return `${reached.push("toString")}`;
    }
    allowed() {
      return "allowed";
    }
    instance() {
      return new Target();
    }
    plain() {
      return remote({
        allowed: () => "allowed",
        _internal: reach("_internal"),
        nested: this.nested,
        valueOf: reach("valueOf"),
      });
    }
    fn() {
      return Object.assign(() => "allowed", { field: reach("field") });
    }
    counter() {
      return new Counter();
    }
    keep(value) {
      kept = value;
    }
  }

  async function setUp() {
    reached = [];
    kept = undefined;
    const errors: unknown[] = [];
    const server = await startServer({ root: new Target(), onError: (error) => errors.push(error) });
    const bystander = await startClient(server.url);
    const counter = await bystander.root.counter();
    const expectBystanderUnharmed = async () => expect(await counter.next()).to.equal(1);
    return { server, errors, bystander, expectBystanderUnharmed, peer: await RawPeer.connect(server.url) };
  }

  const exportOf = async (peer: RawPeer, method: string) => (await peer.call("", method)).table[1];

  async function expectFailure(reply: Promise<any>, name: string, what?: unknown) {
    const { type: kind, value } = await reply;
    expect([kind, value?.name, value?.outcome], String(what)).to.deep.equal([type.FAIL, name, "not-run"]);
  }

  const forbidden = [
    ..."field nested nested.method accessor helper _internal toJSON then prototype call apply bind".split(" "),
    ...Object.getOwnPropertyNames(Object.prototype),
    "",
  ];

  for (const kind of ["root", "instance", "plain", "fn"]) {
    it(`reach no field, accessor or inherited built-in of a ${kind} target`, async () => {
      const { peer } = await setUp();
      const target = kind === "root" ? "" : await exportOf(peer, kind);
      const [right, wrong] = kind === "fn" ? [null, "allowed"] : ["allowed", null];
      for (const name of [...forbidden, wrong, 99]) {
        await expectFailure(peer.call(target, name, "polluted", "value"), "RMICallForbiddenError", name);
      }
      expect(reached).to.deep.equal([]);
      expect((await peer.call(target, right)).value).to.equal("allowed");
    });
  }

  it("reach nothing by an id that was never issued, or was issued to another connection", async () => {
    const { peer, expectBystanderUnharmed } = await setUp();
    // The bystander's counter has the id 1.
    for (const id of [1, 0, 2, 1.5, 2 ** 53 - 1]) {
      await expectFailure(peer.call(id, "next"), "RMICallForbiddenError", id);
      callWithReference(peer, "keep", RETURNED, id);
      await expectFailure(peer.reply(peer.lastCallId), "RMICallForbiddenError", id);
    }
    for (const scope of ["1", "__proto__"])
      await expectFailure(peer.call(scope, "allowed"), "RMIResourceUnavailableError");
    expect(kept).to.equal(undefined);
    await expectBystanderUnharmed();
  });

  it("reach nothing by an id that was released, which is never used again", async () => {
    const { peer } = await setUp();
    const id = await exportOf(peer, "counter");
    peer.send([type.RELEASE, id, 1000], [type.RELEASE, id, 1]);
    expect(await exportOf(peer, "counter")).to.be.above(id);
    await expectFailure(peer.call(id, "next"), "RMIResourceUnavailableError");
  });

  it("cannot describe a class whose proxies are thenable, or have another prototype", async () => {
    const { peer } = await setUp();
    peer.send([type.DESCRIBE, 0, "then", "toJSON", "__proto__", "constructor", "toString", "_hidden", "fine"]);
    callWithReference(peer, "keep", EXPORTED, 1, 1);
    await peer.reply(peer.lastCallId);
    const prototype = Object.getPrototypeOf(kept);
    expect(Object.getOwnPropertyNames(prototype)).to.deep.equal(["fine"]);
    expect(Object.getPrototypeOf(prototype)).to.equal(Object.prototype);
  });

  it("cannot keep a call from settling by answering with a thenable", async () => {
    const { peer } = await setUp();
    callWithReference(peer, "keep", EXPORTED, 1, 0);
    await peer.reply(peer.lastCallId);
    const call = rejection(kept());
    await until(() => peer.messages.some(([kind]) => kind === type.CALL));
    peer.send([type.RETURN, 1, special(6), 1, "then", REFERENCE, 0, EXPORTED, 2, 0, 3]);
    peer.socket.close();
    expect(await call).to.be.instanceOf(RMIError);
  });

  it("cannot leave a rejection unhandled by answering with a value that ends the session as it is read", async () => {
    const { peer } = await setUp();
    callWithReference(peer, "keep", EXPORTED, 1, 0);
    await peer.reply(peer.lastCallId);
    const unhandled: unknown[] = [];
    const note = (error: unknown) => void unhandled.push(error);
    process.on("unhandledRejection", note);
    const call = rejection(kept());
    await until(() => peer.messages.some(([kind]) => kind === type.CALL));
    peer.send([type.RETURN, 1, code(0, 5), 0]);
    expect((await call).message).to.include("malformed string");
    await peer.goodbye();
    process.off("unhandledRejection", note);
    expect(unhandled).to.deep.equal([]);
  });

  const whole = encode([1, 0, [type.CALL, 1, "", "keep", 0, 1, "value", 0]]);
  const malformed: Record<string, (peer: RawPeer) => void> = {
    "a text frame": (peer) => peer.socket.send("[1,0,[0]]"),
    "an empty text frame": (peer) => peer.socket.send(""),
    "an empty frame": (peer) => peer.socket.send(new Uint8Array()),
    "a frame with bytes after its end": (peer) => peer.socket.send(Buffer.concat([whole, Buffer.of(0)])),
    "a frame that is no array": (peer) => peer.socket.send(encode(1)),
    "a frame without messages": (peer) => peer.socket.send(encode([1, 0])),
    "an empty message": (peer) => peer.send([]),
    "an unknown message": (peer) => peer.send([99]),
    "a call that is cut short": (peer) => peer.send([type.CALL, 1, ""]),
    "a reply to no call": (peer) => peer.send([type.RETURN, 5, null, 0]),
    "a release of an id that was never issued": (peer) => peer.send([type.RELEASE, 1, 1]),
    "a release without a count": (peer) => peer.send(peer.callMessage("", "counter"), [type.RELEASE, 1]),
    "a release with a negative count": (peer) => peer.send(peer.callMessage("", "counter"), [type.RELEASE, 1, -1]),
    "a reference of an undescribed class": (peer) => callWithReference(peer, "keep", EXPORTED, 1, 1),
    "a reference whose id skips ahead": (peer) => callWithReference(peer, "keep", EXPORTED, 1000, 0),
    "a description that is not text": (peer) => peer.send([type.DESCRIBE, 0, 1]),
  };

  for (const [what, send] of Object.entries(malformed)) {
    it(`close only their own connection for ${what}`, async () => {
      const { server, errors, peer, expectBystanderUnharmed } = await setUp();
      send(peer);
      expect((await peer.goodbye()).name).to.equal("RMIProtocolError");
      await peer.closed;
      expect([server.connections.length, errors.length, kept]).to.deep.equal([1, 1, undefined]);
      expect(errors[0]).to.be.instanceOf(RMIProtocolError);
      await expectBystanderUnharmed();
    });
  }

  it("close only their own connection for a frame that is cut off at any byte", async () => {
    const { server, peer, expectBystanderUnharmed } = await setUp();
    for (let length = 1; length < whole.length; length++) {
      const cut = await RawPeer.connect(server.url);
      cut.socket.send(whole.subarray(0, length));
      expect((await cut.goodbye()).name).to.equal("RMIProtocolError");
      await cut.closed;
    }
    expect(kept).to.equal(undefined);
    peer.socket.send(whole);
    await until(() => kept === "value");
    await expectBystanderUnharmed();
  });

  it("close only their own connection for such frames in place of a greeting", async () => {
    const { server, expectBystanderUnharmed } = await setUp();
    for (const data of ["hello", new Uint8Array(), whole.subarray(0, 5), whole]) {
      const stranger = await RawPeer.open(server.url);
      stranger.socket.send(data);
      expect((await stranger.goodbye()).name).to.equal("RMIProtocolError");
      await stranger.closed;
    }
    expect(kept).to.equal(undefined);
    await expectBystanderUnharmed();
  });

  it("close only their own connection for bytes that are no WebSocket frame", async () => {
    const { peer, expectBystanderUnharmed } = await setUp();
    (peer.socket as any)._socket.write(Buffer.alloc(16, 0xff));
    await peer.closed;
    await expectBystanderUnharmed();
  });
});
