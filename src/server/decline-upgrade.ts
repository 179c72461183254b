// A request may offer an upgrade that nobody wants, as `curl --http2` does with h2c. It is answered as a plain request.
import http, { type IncomingMessage, type Server, type ServerResponse } from "node:http";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { ignore } from "../base/errors.js";

/** Starts an HTTP parser on a socket. Emitting "connection" would do that too, but the program would see the socket twice. */
const { _connectionListener: parseRequests } = http as { _connectionListener?: (this: Server, socket: Duplex) => void };

/** Node's parser keeps no more headers than this, unless the server says otherwise. */
const DEFAULT_MAX_HEADERS = 1000;

/** Node has this option from 22.21 and 24.9 on, and so do Bun and Deno. */
type Deciding = Server & { shouldUpgradeCallback?: (this: Server, request: IncomingMessage) => boolean };

/**
 * Makes the server ignore an offer to upgrade unless `isWanted` returns true, where the runtime allows that. Returns the
 * function that undoes it.
 */
export function filterUpgrades(server: Deciding, isWanted: (request: IncomingMessage) => boolean): () => void {
  const earlier = server.shouldUpgradeCallback;
  if (!earlier) return ignore;
  const filter = (request: IncomingMessage): boolean => isWanted(request) && earlier.call(server, request);
  server.shouldUpgradeCallback = filter;
  return () => {
    if (server.shouldUpgradeCallback === filter) server.shouldUpgradeCallback = earlier;
  };
}

/** Answers with a status and no body, and closes the socket. */
export function refuseUpgrade(socket: Duplex, status: string): void {
  socket.end(`HTTP/1.1 ${status}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n`, () => socket.destroy());
}

/**
 * For runtimes on which `filterUpgrades` has no effect. They treat every offer as an upgrade while any listener exists,
 * so the request is put back into the socket without the offer, and is parsed again.
 */
export function declineUpgrade(server: Deciding, request: IncomingMessage, socket: Duplex, head: Buffer): void {
  const { method, url, httpVersion, rawHeaders } = request;
  // The answers to earlier requests on the socket go first.
  const earlier = (socket as { _httpMessage?: ServerResponse | null })._httpMessage;
  if (earlier)
    return void earlier.once("finish", () => socket.writable && declineUpgrade(server, request, socket, head));
  // Only older versions of Node leave the request's body in the socket.
  const canParseAgain =
    parseRequests && !server.shouldUpgradeCallback && !("Bun" in globalThis || "Deno" in globalThis);
  if (!canParseAgain) return refuseUpgrade(socket, "400 Bad Request");
  // If the parser dropped a header such as Content-Length, the body would be parsed as another request.
  if (rawHeaders.length / 2 >= (server.maxHeadersCount || DEFAULT_MAX_HEADERS)) {
    return refuseUpgrade(socket, "431 Request Header Fields Too Large");
  }
  let text = `${method} ${url} HTTP/${httpVersion}\r\n`;
  for (let index = 0; index < rawHeaders.length; index += 2) {
    if (rawHeaders[index].toLowerCase() !== "upgrade") text += `${rawHeaders[index]}:${rawHeaders[index + 1]}\r\n`;
  }
  socket.unshift(Buffer.concat([Buffer.from(`${text}\r\n`, "latin1"), head]));
  // If an earlier answer has just ended, Node has started its timer for idle sockets.
  (socket as Socket).setTimeout(0);
  parseRequests.call(server, socket);
}
