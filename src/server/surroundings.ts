import { IncomingMessage } from "node:http";
import { getHeapStatistics } from "node:v8";
import { PROXY_HEADERS } from "../host/admission/addresses.js";
import type { RuntimeAdapter } from "../host/options.js";

/** @internal The rest of the heap is for the program, and for the message that is being read. */
export function defaultMemory(): number {
  return Math.floor(getHeapStatistics().heap_size_limit / 2);
}

/** A request holds its parser's buffers and a stream's state, so an idle connection keeps only these parts of it. */
function remember({ socket, method, url, headers, rawHeaders }: IncomingMessage): () => IncomingMessage {
  return () => Object.assign(new IncomingMessage(socket), { method, url, headers, rawHeaders });
}

/** @internal */
export function nodeAdapter(): RuntimeAdapter<IncomingMessage> {
  return {
    memory: defaultMemory(),
    addressOf: (request) => request.socket.remoteAddress,
    isProxied: ({ headers }) => PROXY_HEADERS.some((name) => name in headers),
    headersOf: ({ rawHeaders }) => rawHeaders,
    remember,
  };
}
