// A peer that breaks the rules of pipelining and of streams harms only its own session.
import { expect } from "chai";
import { defineValueClass } from "farcall";
import { Service } from "../fixtures/calls/service.js";
import { startClient, startServer } from "../support/connections.js";
import { RawPeer, code, lower, special, type } from "../support/raw-peer.js";
import { until } from "../support/waiting.js";

const [KEEP, WITH_METADATA] = [1, 2];
const [PIPED, ITERABLE, BLOB] = [3, 7, 10];
const reference = (index: number) => [special(3), index];

class Account {
  constructor(
    readonly id: number,
    readonly password = "known to the server only",
  ) {}
}
defineValueClass(Account, "test.calls.Account", { write: ({ id }) => id, read: (id) => new Account(id) });

class Target extends Service {
  account() {
    return { account: new Account(1) };
  }
  async hold() {
    this.note("holding");
    await new Promise(() => {});
  }
}

class Peer {
  constructor(
    readonly raw: RawPeer,
    readonly service: Target,
    readonly url: string,
  ) {}

  /** Sends a call whose values and reference table are given as tokens, and returns its id. */
  send(target: unknown, method: unknown, { flags = 0, count = 0, values = [] as unknown[], table = [] as unknown[] }) {
    this.raw.send([type.CALL, ++this.raw.lastCallId, target, method, flags, count, ...values, ...table, table.length]);
    return this.raw.lastCallId;
  }
  keep(method: string, ...args: unknown[]) {
    return this.send("", method, { flags: KEEP, count: args.length, values: args.flatMap(lower) });
  }
  /** Calls a method of the root with one reference. */
  pass(method: string, ...table: unknown[]) {
    return this.send("", method, { count: 1, values: reference(0), table });
  }
  chain(earlier: number, path: unknown, method: unknown) {
    return this.send(-earlier, method, { values: lower(path) });
  }
  async failure(id: number) {
    const reply = await this.raw.reply(id);
    expect(reply.type, JSON.stringify(reply.value)).to.equal(type.FAIL);
    return `${reply.value.name}: ${reply.value.message}`;
  }
  async closedFor(name: string, message: string) {
    const goodbye = await this.raw.goodbye();
    expect(goodbye.name).to.equal(name);
    expect(goodbye.message).to.include(message);
    expect(await (await startClient(this.url)).root.echo(1)).to.equal(1);
  }
}

async function meet(limits = {}) {
  const service = new Target();
  const server = await startServer({ root: service, limits });
  const peer = new Peer(await RawPeer.connect(server.url), service, server.url);
  service.connection = server.connections[0];
  return peer;
}

/** Sixty arrays, each holding the next twice: a few tokens, but 2^60 entries as text. `first` is the outer's number. */
function doubling(first: number, levels = 60): unknown[] {
  return levels === 0 ? lower(["x"]) : [code(1, 2), ...doubling(first + 1, levels - 1), special(4), first + 1];
}

describe("hand-built pipelined calls", () => {
  it("reach no prototype, field or method of a by-value object", async () => {
    const peer = await meet();
    const node = peer.keep("node");
    const info = peer.send(-node, "info", { flags: KEEP, values: lower([]) });
    const attempts: [number, unknown, unknown][] = [
      [node, [], "constructor"],
      [node, [], "__proto__"],
      [node, [], "log"],
      [node, ["log"], null],
      [node, ["__proto__"], "next"],
      [node, [], 1],
      [node, "next", "next"],
      [info, ["constructor"], "constructor"],
      [info, ["__proto__"], "toString"],
      [info, ["tags"], "push"],
      [info, ["at"], "setTime"],
      [info, ["double"], "call"],
      [info, ["double", "constructor"], null],
      [info, ["child", "log"], null],
      [info, [["child"]], "next"],
    ];
    for (const attempt of attempts) {
      expect(await peer.failure(peer.chain(...attempt))).to.match(/^RMICallForbiddenError/);
    }
    expect(await peer.failure(peer.pass("echo", PIPED, node, 1, "secret"))).to.match(/^RMICallForbiddenError/);
    for (const key of ["__proto__", "constructor"]) {
      expect(await peer.raw.reply(peer.pass("echo", PIPED, info, 1, key))).to.include({ value: undefined });
    }
    expect(await peer.raw.reply(peer.chain(info, ["child"], "next"))).to.include({ type: type.RETURN });
  });

  it("reach neither the source of a stream, nor what a value class's read adds", async () => {
    const peer = await meet();
    expect(await peer.failure(peer.chain(peer.keep("count", 1), [], "next"))).to.match(/^RMICallForbiddenError/);
    const call = peer.pass("echo", PIPED, peer.keep("account"), 2, "account", "password");
    expect(await peer.failure(call)).to.match(/^RMICallForbiddenError/);
  });

  it("cannot use an object again that they have released", async () => {
    const peer = await meet();
    const node = peer.keep("node");
    peer.raw.send([type.RELEASE, (await peer.raw.reply(node)).table[1], 1]);
    for (const call of [peer.chain(node, [], "next"), peer.pass("echo", PIPED, node, 0)]) {
      expect(await peer.failure(call)).to.match(/^RMIResourceUnavailableError/);
    }
  });

  it("cannot have a large value made of a small one", async () => {
    const peer = await meet();
    const path = peer.send(-peer.keep("node"), "next", { values: [code(1, 1), ...doubling(1)] });
    expect(await peer.failure(path)).to.match(/^RMICallForbiddenError/);
    const variable = peer.send("", 3, { count: 1, values: doubling(0) });
    expect(await peer.failure(variable)).to.match(/^RMI/);
    const metadata = peer.send("", "metadata", { flags: WITH_METADATA, values: ["a property for each character"] });
    expect(await peer.failure(metadata)).to.include("metadata must be a plain object");
  });

  it("cannot have a result copied without end", async () => {
    const peer = await meet({ maxBufferedBytes: 100_000 });
    const kept = peer.keep("echo", ["x".repeat(10_000)]);
    const table = Array.from({ length: 100 }, () => [PIPED, kept, 0]).flat();
    expect(await peer.failure(peer.pass("keep", ...table))).to.include("copies of a pending result");
  });

  it("lose their session if they never send FORGET", async () => {
    const peer = await meet({ maxPendingCalls: 10 });
    for (let count = 0; count < 10; count++) await peer.raw.reply(peer.keep("echo", count));
    peer.keep("echo");
    await peer.closedFor("RMILimitError", "maxPendingCalls");
  });

  it("get no more results kept than twice maxBufferedBytes, until they forget some", async () => {
    const peer = await meet({ maxBufferedBytes: 50_000 });
    const keepOne = async () => {
      await peer.raw.reply(peer.keep("echo", "x".repeat(40_000)));
      return peer.pass("keep", PIPED, peer.raw.lastCallId, 1, "length");
    };
    for (let count = 0; count < 3; count++) expect((await peer.raw.reply(await keepOne())).type).to.equal(type.RETURN);
    expect(await peer.failure(await keepOne())).to.include("for kept results");
    peer.raw.send([type.FORGET, 1]);
    expect((await peer.raw.reply(await keepOne())).type).to.equal(type.RETURN);
  });

  it("leave no object in use when their session ends while they wait", async () => {
    const peer = await meet();
    const { table } = await peer.raw.call("", "node");
    peer.send(table[1], "note", { count: 1, values: reference(0), table: [PIPED, peer.keep("slow"), 0] });
    peer.raw.send([99]);
    await peer.raw.goodbye();
    peer.service.openGate();
    await until(() => peer.service.events().filter((event) => event === "unreferenced 0").length === 2);
  });

  for (const [what, misbehave] of Object.entries<(peer: Peer) => unknown>({
    "a result that was not kept": (peer) => peer.chain(peer.send("", "node", {}), [], "next"),
    "their own result": (peer) => peer.send(-1, "next", { flags: KEEP, values: lower([]) }),
    "a forgotten result": (peer) => (peer.raw.send([type.FORGET, peer.keep("node")]), peer.pass("echo", PIPED, 1, 0)),
  })) {
    it(`lose their session for naming ${what}`, async () => {
      const peer = await meet();
      misbehave(peer);
      await peer.closedFor("RMIProtocolError", "pipelined call");
    });
  }
});

describe("hand-built streams", () => {
  const item = (channel: number, ...tokens: unknown[]) => [type.ITEM, channel, ...tokens, 0];
  const end = (channel: number) => [type.END, channel, true, undefined, 0];

  it("lose their session if they ignore credit", async () => {
    const peer = await meet();
    peer.pass("keep", ITERABLE, 1, 0);
    for (let count = 0; count < 2; count++) peer.raw.send(item(1, new Uint8Array(40_000)));
    await peer.raw.call("", "echo");
    peer.raw.send(item(1, 0));
    await peer.closedFor("RMIProtocolError", "stream message");
  });

  it("get no more than the link takes, whatever credit they give", async () => {
    const peer = await meet();
    const { table } = await peer.raw.call("", "endless");
    peer.raw.send([type.CREDIT, -table[1], Number.MAX_SAFE_INTEGER]);
    await until(() => peer.service.produced() > 200);
    await (await startClient(peer.url)).root.echo();
    expect(peer.service.produced(), "kibibytes, with none acknowledged").to.be.below(1200);
  });

  it("cannot open more than 1,024 at once", async () => {
    const peer = await meet();
    const table = Array.from({ length: 1024 }, (_, index) => [ITERABLE, index + 1, 0]).flat();
    peer.pass("hold", ...table);
    expect(await peer.failure(peer.pass("keep", ITERABLE, 1025, 0))).to.include("The number of open streams");
    expect(peer.raw.messages.filter(([kind]) => kind === type.STOP).map(([, id]) => id)).to.deep.equal([-1025]);
    expect(peer.service.held()).to.equal(1024);
  });

  it("cannot join parts into more than maxMessageBytes", async () => {
    const peer = await meet({ maxMessageBytes: 10_000 });
    await peer.raw.reply(peer.pass("keep", ITERABLE, 1, 0));
    const read = peer.service.kept().next();
    for (let count = 0; count < 3; count++) peer.raw.send([type.PART, 1, new Uint8Array(4000), 0]);
    expect(await read.catch(({ name }) => name)).to.equal("RMIProtocolError");
  });

  for (const [what, message] of Object.entries({
    "an item of a stream that was never opened": item(2, 0),
    "an item of a stream that they read": item(-1, 0),
    "credit for their own stream": [type.CREDIT, 1, 1],
    "negative credit": [type.CREDIT, -1, -1],
    "a stream's number twice": [type.CALL, 0, "", "keep", 0, 1, ...reference(0), ITERABLE, 1, 0, 3],
  })) {
    it(`lose their session for ${what}`, async () => {
      const peer = await meet();
      peer.pass("keep", ITERABLE, 1, 0);
      await peer.raw.call("", "gated");
      peer.raw.send(message);
      await peer.closedFor("RMIProtocolError", "malformed");
    });
  }

  it("cannot announce Blobs past maxBlobBytes, alone or together", async () => {
    const peer = await meet({ maxBlobBytes: 1000 });
    expect(await peer.failure(peer.pass("keep", BLOB, 1, 2 ** 53 - 1))).to.include("maxBlobBytes");
    expect(await peer.failure(peer.pass("keep", BLOB, 2, 600, BLOB, 3, 600))).to.include("maxBlobBytes");
    expect(peer.service.held()).to.equal(0);
  });

  it("fail the call whose Blob is not as announced, and free its room", async () => {
    const peer = await meet({ maxBlobBytes: 10 });
    const upload = (size: number, header = lower({ type: "" })) => {
      const id = peer.pass("digest", BLOB, peer.raw.lastCallId + 1, 10);
      peer.raw.send(item(id, ...header), item(id, new Uint8Array(size)), end(id));
      return id;
    };
    const endlessType = [special(6), 1, "type", ...doubling(1)];
    for (const id of [upload(9), upload(11), upload(10, endlessType)]) {
      expect(await peer.failure(id)).to.include("a Blob did not arrive");
    }
    await peer.raw.reply(upload(10));
    expect(peer.service.events()).to.deep.equal(["got 10"]);
  });

  it("cannot pile up finished Blobs behind one that never ends", async () => {
    const peer = await meet({ maxBlobBytes: 50_000 });
    for (const id of [1, 3]) {
      peer.pass("keep", BLOB, id, 40_000, BLOB, id + 1, 1);
      peer.raw.send(item(id, ...lower({ type: "" })), item(id, new Uint8Array(40_000)));
    }
    await peer.raw.call("", "echo");
    peer.raw.send(end(1));
    await peer.raw.call("", "echo");
    await peer.raw.call("", "echo");
    const credited = peer.raw.messages.filter(([kind]) => kind === type.CREDIT).map(([, id]) => id);
    expect(new Set(credited)).to.deep.equal(new Set([-1]));
  });
});
