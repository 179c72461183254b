import { EventEmitter } from "node:events";
import { expect } from "chai";
import { messagePortTransport, pipeline, transfer, type ConnectOptions } from "farcall";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { Relay } from "../support/relay.js";
import { released } from "../support/release.js";
import { nextEvent, rejection } from "../support/waiting.js";

const SIZE = 200_000;
const filled = (size = SIZE) => new Uint8Array(size).fill(7);
const sum = (bytes: Uint8Array) => bytes.reduce((total, byte) => total + byte, 0);
const echo = (value: unknown) => value;

type Port = Parameters<typeof messagePortTransport>[0];

async function overPorts(root: object, { port1, port2 }: Record<"port1" | "port2", Port> = new MessageChannel()) {
  const options: ConnectOptions = { root };
  const [client, served] = await Promise.all([
    startClient(messagePortTransport(port1), options),
    startClient(messagePortTransport(port2), options),
  ]);
  return { client, served, api: client.root };
}

describe("transfer", () => {
  it("takes only bytes, and returns them", () => {
    const bytes = filled();
    expect(transfer(bytes)).to.equal(bytes);
    expect(() => transfer([1] as never)).to.throw("takes an ArrayBuffer");
  });

  it("spares the copy that a call makes", async () => {
    const { api } = await overSocket({ echo });
    const [copied, lent] = [filled(8), transfer(filled(8))];
    const call = api.echo([copied, lent]);
    // Breaking the promise is the only way to see it.
    copied[0] = lent[0] = 0;
    expect((await call).map(sum)).to.deep.equal([56, 49]);
  });

  it("over a socket, leaves the bytes as they are, and never uses them for another message", async () => {
    const { api } = await overSocket({ sum });
    const bytes = transfer(filled(4 * 65_536));
    for (let round = 0; round < 4; round++) {
      expect([await api.sum(bytes), await api.sum(new Uint8Array(bytes.length))]).to.deep.equal([7 * bytes.length, 0]);
    }
  });

  it("survives a resume", async () => {
    const relay = await Relay.to((await startServer({ root: { sum } })).port);
    const { root } = await startClient(relay.url, { reconnect: { minDelay: 1 } });
    const call = root.sum(transfer(filled()));
    relay.cut();
    expect(await call).to.equal(7 * SIZE);
  });
});

describe("transfer over a port", () => {
  it("moves a buffer, whatever its view, in order with other calls", async () => {
    const order: number[] = [];
    const { api } = await overPorts({ take: (value: any) => (order.push(value.byteLength), value) });
    const values = [filled(), filled().buffer, new Float32Array(SIZE / 4).fill(0.5)].map(transfer);
    const expected = structuredClone(values);
    const back = await Promise.all([...values, filled(1)].map((value) => api.take(value)));
    expect(back.slice(0, 3)).to.deep.equal(expected);
    expect(values.map((value) => value.byteLength)).to.deep.equal([0, 0, 0]);
    expect(order).to.deep.equal([SIZE, SIZE, SIZE, 1]);
    expect((await rejection(api.take(values[0]))).message).to.include("detached");
  });

  it("copies a part of a buffer, one that is sent twice at once, and one that cannot move", async () => {
    const { api } = await overPorts({ sum });
    const memory = new WebAssembly.Memory({ initial: 2 });
    const [part, twice] = [filled().subarray(1), filled()];
    const values = [
      part,
      twice,
      twice,
      new Uint8Array(memory.buffer).fill(7),
      new Uint8Array(new SharedArrayBuffer(SIZE)).fill(7),
    ];
    const expected = values.map(sum);
    expect(await Promise.all(values.map((value) => api.sum(transfer(value))))).to.deep.equal(expected);
    expect(values.map(sum)).to.deep.equal(expected);
  });

  it("keeps a result that a pipelined call still needs", async () => {
    const api: any = pipeline((await overPorts({ get: () => transfer(filled()), sum })).api);
    expect(await api.sum(api.get())).to.equal(7 * SIZE);
  });

  it("moves the items of a stream, within its credit", async () => {
    const sent = Array.from({ length: 50 }, () => transfer(filled()));
    const { api } = await overPorts({
      async *items() {
        yield* [...sent, transfer(filled(5 * SIZE))];
      },
    });
    let total = 0;
    for await (const item of await api.items()) total += sum(item);
    expect([total, sent.some((item) => item.length > 0)]).to.deep.equal([7 * 55 * SIZE, false]);
  });

  it("delivers what is sent just before the connection is ended, and to a released peer", async () => {
    const { port1, port2 } = new MessageChannel();
    const sums: number[] = [];
    const root = { take: (bytes: Uint8Array) => sums.push(sum(bytes)) };
    const [client, served] = await Promise.all([
      startClient(messagePortTransport(port1)),
      released.farcall.connect(released.farcall.messagePortTransport(port2), { root }),
    ]);
    void client.root.take(transfer(filled()));
    client.abort();
    await nextEvent(served, "close");
    expect(sums).to.deep.equal([7 * SIZE]);
  });
});

/** As Electron documents MessagePortMain and `process.parentPort`, or with `bare`, UtilityProcess. */
class ElectronPort extends EventEmitter {
  peer!: { deliver(data: unknown): void };
  /** Where Electron throws, or in some versions crashes. */
  lists = 0;
  constructor(readonly bare = false) {
    super();
  }
  postMessage(message: unknown, transfer: unknown[] = []) {
    this.lists += transfer.length;
    this.peer.deliver(structuredClone(message));
  }
  deliver(data: unknown) {
    setImmediate(() => this.emit("message", this.bare ? data : { data, ports: [] }));
  }
}

/** A renderer's port. What it moves to the main process arrives there as null. */
class RendererPort extends EventTarget {
  peer!: ElectronPort;
  postMessage(message: unknown, transfer: ArrayBuffer[] = []) {
    const data = structuredClone(message, { transfer });
    this.peer.deliver(transfer.length > 0 ? null : data);
  }
  deliver(data: unknown) {
    setImmediate(() => this.dispatchEvent(new MessageEvent("message", { data })));
  }
}

describe("ports that behave like Electron's", () => {
  const pairs = {
    "the main process and a renderer": () => new RendererPort(),
    "a utility process and its parent": () => new ElectronPort(true),
  };
  for (const [name, makeOther] of Object.entries(pairs)) {
    it(`join ${name}, with nothing moved`, async () => {
      const [port1, port2] = [new ElectronPort(), makeOther()];
      port1.peer = port2;
      port2.peer = port1;
      const { client, served } = await overPorts({ sum }, { port1, port2 });
      for (const { root } of [client, served]) {
        expect([await root.sum(filled()), await root.sum(transfer(filled()))]).to.deep.equal([7 * SIZE, 7 * SIZE]);
      }
      expect(port1.lists + ("lists" in port2 ? port2.lists : 0)).to.equal(0);
      port1.emit("close");
      expect(client.state).to.equal("closed");
      served.abort();
    });
  }
});
