// farcall's HTTP batch, which needs no socket. Each client gets a TCP connection of its own, as a new page would.
import { httpBatch } from "../../dist/node/index.js";
import * as farcall from "./farcall.mjs";

export function serve(httpServer, payloads) {
  httpServer.maxRequestsPerSocket = 1;
  return farcall.serve(httpServer, payloads, { httpBatch: true });
}

export function connect(url) {
  const api = httpBatch(url.replace("ws", "http"));
  return { add: (a, b) => api.add(a, b) };
}
