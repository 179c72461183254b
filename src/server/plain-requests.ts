import http, { type IncomingMessage, type Server, type ServerResponse } from "node:http";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";

/** What Node's servers do with a new socket. Emitting "connection" instead would tell the program of it once more. */
const { _connectionListener: parseRequests } = http as { _connectionListener?: (this: Server, socket: Duplex) => void };

/** Node's parser keeps no more headers than this, unless the server says otherwise. */
const DEFAULT_MAX_HEADERS = 1000;

/** Answers with a bare status, and closes. */
export function refuseUpgrade(socket: Duplex, status: string): void {
  socket.end(`HTTP/1.1 ${status}\r\nConnection: close\r\nContent-Length: 0\r\n\r\n`, () => socket.destroy());
}

/**
 * Has the server answer a request as if it had not offered an upgrade, as `curl --http2` does with h2c. Node does that
 * by itself only while nobody listens for upgrades, so the request is put back without the offer, to be parsed again.
 */
export function declineUpgrade(server: Server, request: IncomingMessage, socket: Duplex, head: Buffer): void {
  const { method, url, httpVersion, rawHeaders } = request;
  // The answers to earlier requests on the socket go first.
  const earlier = (socket as { _httpMessage?: ServerResponse | null })._httpMessage;
  if (earlier)
    return void earlier.once("finish", () => socket.writable && declineUpgrade(server, request, socket, head));
  if (!parseRequests) return refuseUpgrade(socket, "400 Bad Request");
  // Without a header that was dropped, such as Content-Length, a body could pass for a request.
  if (rawHeaders.length / 2 >= (server.maxHeadersCount || DEFAULT_MAX_HEADERS)) {
    return refuseUpgrade(socket, "431 Request Header Fields Too Large");
  }
  let text = `${method} ${url} HTTP/${httpVersion}\r\n`;
  for (let index = 0; index < rawHeaders.length; index += 2) {
    if (rawHeaders[index].toLowerCase() !== "upgrade") text += `${rawHeaders[index]}:${rawHeaders[index + 1]}\r\n`;
  }
  socket.unshift(Buffer.concat([Buffer.from(`${text}\r\n`, "latin1"), head]));
  // The end of such an answer has started the time-out of an idle socket.
  (socket as Socket).setTimeout(0);
  parseRequests.call(server, socket);
}
