import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { expect } from "chai";
import { connect, memoryTransportPair, pingServer } from "farcall";
import WebSocket, { WebSocketServer } from "ws";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";
import { nextEvent, rejection } from "../support/waiting.js";

describe("the functions that a program gives to connect", () => {
  it("are asked for the address and the headers before each dial", async () => {
    const seen: unknown[] = [];
    const start = (name: string) =>
      startServer({
        root: { name: () => name },
        validateSocket: (request) => void seen.push(request.headers["x-try"]),
      });
    const servers = [await start("first"), await start("second")];
    let dials = 0;
    const client = await startClient(async () => new URL(servers[dials++].url), {
      headers: () => ({ "x-try": `${dials}` }),
    });
    servers[0].close();
    await nextEvent(client, "session");
    expect([await client.root.name(), seen]).to.deep.equal(["second", ["1", "2"]]);
    expect(await pingServer(() => servers[1].url, { headers: async () => ({ "x-try": "ping" }) })).to.equal(true);
    expect(seen[2]).to.equal("ping");
  });

  const fail = () => Promise.reject(new Error("mine"));
  const idle = { open() {}, send() {}, close() {} };
  const mistakes: [string, unknown, RegExp][] = [
    ["nothing", undefined, /must be an address/],
    ["a function that gives nothing", () => {}, /must be an address/],
    ["a function that gives another kind of address", () => "ftp://127.0.0.1/", /must start with ws/],
    ["a function that gives half a transport", async () => ({ send() {} }), /must be an address/],
    ["a function that rejects", fail, /mine/],
    ["a function that rejects with nothing", () => Promise.reject(), /./],
    ["a transport whose send rejects", { ...idle, send: fail }, /mine/],
    ["a transport whose open rejects", { ...idle, open: fail }, /mine/],
    ["a transport whose close rejects too", { ...idle, send: fail, close: fail }, /mine/],
    ["a transport whose abort throws too", { ...idle, send: fail, abort: () => JSON.parse("") }, /mine/],
  ];
  for (const [name, target, message] of mistakes) {
    it(`make it reject, when its target is ${name}`, async () => {
      expect((await rejection(connect(target as never))).message).to.match(message);
    });
  }

  it("make it reject when headers fails, and are reported after that", async () => {
    const server = await startServer();
    expect((await rejection(connect(server.url, { headers: fail }))).message).to.equal("mine");
    expect((await rejection(connect(server.url, { headers: () => "x" as never }))).message).to.include("an object");
    let dials = 0;
    const client = await startClient(() => (dials++ ? (7 as never) : server.url));
    server.close();
    expect((await nextEvent(client, "error")).code).to.equal("RMI_CONFIGURATION");
  });

  it("break a transport whose together throws", async () => {
    const [near, far] = memoryTransportPair();
    const together = (): never => {
      throw new Error("mine");
    };
    const transport = { open: near.open.bind(near), send: near.send.bind(near), close: () => near.close(), together };
    const [client] = await Promise.all([startClient(transport), startClient(far, { root: { take() {} } })]);
    const error = await rejection(client.root.take("x".repeat(70_000)));
    expect(error).to.include({ code: "RMI_IO_FAILURE", outcome: "unknown" });
    expect(error.message).to.include("mine");
  });

  it("fail the calls of a transport whose send rejects later", async () => {
    const [near, far] = memoryTransportPair();
    let broken = false;
    const transport = {
      open: (events) => near.open(events),
      send: async (bytes) => (broken ? fail() : near.send(bytes)),
      close: () => near.close(),
    };
    const [client] = await Promise.all([startClient(transport), startClient(far, { root: { ping() {} } })]);
    broken = true;
    expect((await rejection(client.root.ping())).message).to.include("mine");
  });
});

describe("behind a gateway that caps WebSocket messages", () => {
  async function capped(maxPayload: number, resumeWindow: number) {
    const root = { size: (text: string) => text.length, make: (size: number) => "x".repeat(size) };
    const server = await startServer({ root });
    const gateway = new WebSocketServer({ host: "127.0.0.1", port: 0, maxPayload });
    const state = { dials: 0 };
    gateway.on("connection", (near) => {
      const far = new WebSocket(server.url, { maxPayload });
      const opened = once(far, "open");
      state.dials++;
      near.on("message", (data) => opened.then(() => far.send(data)).catch(() => {}));
      far.on("message", (data) => near.send(data));
      const cut = () => (near.terminate(), far.terminate());
      for (const socket of [near, far]) socket.on("error", cut).on("close", cut);
    });
    await once(gateway, "listening");
    afterTest(() => gateway.close());
    const url = `ws://127.0.0.1:${(gateway.address() as AddressInfo).port}`;
    const client = await startClient(url, { reconnect: { minDelay: 10, resumeWindow } });
    return { api: client.root, client, state };
  }

  const MiB = 2 ** 20;
  for (const direction of ["call", "result"]) {
    const large = (api) =>
      direction === "call" ? api.size("x".repeat(2 * MiB)) : api.make(2 * MiB).then((text) => text.length);

    it(`a large ${direction} goes on in smaller pieces`, async () => {
      const { api, state } = await capped(MiB, 30_000);
      expect([await large(api), await large(api)]).to.deep.equal([2 * MiB, 2 * MiB]);
      expect(state.dials).to.be.within(2, 4);
    });

    it(`a ${direction} that can never pass backs off, and ends the session with the reason`, async () => {
      const { api, client, state } = await capped(32 * 1024, 2000);
      const session = nextEvent(client, "session");
      expect((await rejection(large(api))).message).to.match(/limit their size|resumeWindow/);
      expect(state.dials).to.be.below(15);
      await session;
      expect(await api.size("abc")).to.equal(3);
    });
  }
});
