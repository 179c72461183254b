// The server process of one contender.
import { once } from "node:events";
import { createServer } from "node:http";
import { makePayloads } from "../payloads.mjs";

const sockets = [];

/** Starts the contender's server and returns its URL. */
export async function start(contender, workload) {
  const { serve, listen } = await import(`../contenders/${contender}.mjs`);
  const payloads = workload.payload ? makePayloads(workload) : [];
  if (listen) return `ws://127.0.0.1:${await listen(payloads)}`;
  const httpServer = createServer();
  httpServer.on("connection", (socket) => sockets.push(socket));
  await serve(httpServer, payloads, workload.options);
  await once(httpServer.listen(0, "127.0.0.1"), "listening");
  return `ws://127.0.0.1:${httpServer.address().port}`;
}

/** Bytes that have crossed the TCP sockets in both directions, WebSocket framing included; 0 on Bun's own. */
export function wireBytes() {
  return sockets.reduce((sum, socket) => sum + socket.bytesRead + socket.bytesWritten, 0);
}

/** How many connections were ever accepted, and how many of them are still open. */
export function socketCounts() {
  return { accepted: sockets.length, open: sockets.filter((socket) => !socket.destroyed).length };
}
