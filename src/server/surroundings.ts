import { IncomingMessage } from "node:http";
import { getHeapStatistics } from "node:v8";
import type { RuntimeAdapter } from "../host/options.js";

/** @internal The rest of the heap is for the program, and for the message that is being read. */
export function defaultMemory(): number {
  return Math.floor(getHeapStatistics().heap_size_limit / 2);
}

/** A request holds its parser's buffers and a stream's state, which an idle connection should not pay for. */
function remember({ socket, method, url, headers, rawHeaders }: IncomingMessage): () => IncomingMessage {
  return () => Object.assign(new IncomingMessage(socket), { method, url, headers, rawHeaders });
}

/** @internal */
export function nodeAdapter(): RuntimeAdapter<IncomingMessage> {
  return {
    memory: defaultMemory(),
    addressOf: (request) => request.socket.remoteAddress,
    isProxied: ({ headers }) => ["x-forwarded-for", "x-real-ip", "forwarded"].some((name) => name in headers),
    headersOf: ({ rawHeaders }) => rawHeaders,
    remember,
  };
}
