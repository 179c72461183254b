// What a client can do with the HTTP/1.1 connection under its batches.
import { once } from "node:events";
import { connect } from "node:net";
import { expect } from "chai";
import { BATCH_TYPE, bodyOf, callFrame, hello, startHttp } from "../support/batches.js";
import { afterTest } from "../support/clean-up.js";
import { startServer } from "../support/connections.js";
import { deferred, until } from "../support/waiting.js";

function post(method: string): Buffer {
  const body = bodyOf(hello(), callFrame(1, method));
  const head = `POST / HTTP/1.1\r\nHost: localhost\r\nContent-Type: ${BATCH_TYPE}\r\nContent-Length: ${body.length}\r\n\r\n`;
  return Buffer.concat([Buffer.from(head), body]);
}

async function start(options: object = {}) {
  const gate = deferred();
  const root = { runs: 0, wait: () => gate.promise, bytes: () => (root.runs++, new Uint8Array(200_000)) };
  const server = await startServer({ root, httpBatch: true, ...options });
  const socket = connect(server.port, "127.0.0.1").on("error", () => {});
  afterTest(() => socket.destroy());
  await once(socket, "connect");
  let text = "";
  const read = () => socket.on("data", (chunk: Buffer) => (text += chunk.toString("latin1")));
  const statuses = () => Array.from(text.matchAll(/HTTP\/1\.1 (\d+)/g), ([, status]) => Number(status));
  return { server, socket, root, gate, read, statuses };
}

describe("a client that does not read a batch's answer", () => {
  it("loses its socket after connectionTimeout", async () => {
    const { server: httpServer } = await startHttp();
    // Stands for a full buffer in the kernel.
    httpServer.on("connection", (accepted) => (accepted._writev = accepted._write = () => {}));
    const { socket } = await start({ httpServer, connectionTimeout: 300 });
    socket.resume().write(post("bytes"));
    await once(socket, "close");
  }).timeout(10_000);
});

describe("batches that are sent before the one ahead has its answer", () => {
  it("make no answers that would wait outside the ledger: one waits its turn, and the rest are refused", async () => {
    const { socket, root, gate, read, statuses } = await start();
    read();
    socket.write(Buffer.concat([post("wait"), post("bytes"), post("bytes"), post("bytes")]));
    await until(() => statuses().length === 1);
    expect(root.runs).to.equal(0);
    gate.resolve();
    await until(() => statuses().length === 4);
    expect([statuses(), root.runs]).to.deep.equal([[200, 200, 429, 429], 1]);
  });

  it("do not hold the server's close up once their client has gone", async () => {
    const { server, socket, read, statuses } = await start({ closeTimeout: 600_000 });
    read();
    socket.write(Buffer.concat([post("wait"), post("bytes")]));
    await until(() => statuses().length === 1);
    socket.destroy();
    await server.closeWait();
  }).timeout(10_000);
});
