// WebSockets for the contenders that bring none of their own: ws in Node, the browser's in a page.

const inNode = typeof document === "undefined";
const ws = inNode ? await import("ws") : undefined;

export const WebSocket = inNode ? ws.WebSocket : globalThis.WebSocket;

/** A ws server. Its clients always offer compression, and with that option it accepts, with ws's defaults. */
export const createSocketServer = (httpServer, { compression = false } = {}) =>
  new ws.WebSocketServer({ server: httpServer, perMessageDeflate: compression });

export function openSocket(url) {
  const socket = new WebSocket(url);
  return new Promise((resolve, reject) => {
    socket.addEventListener("open", () => resolve(socket));
    socket.addEventListener("error", () => reject(new Error(`Could not connect to ${url}`)));
  });
}

/** Listens by the cheapest way there is. In Node every message is a Buffer; in a page, a string or a Uint8Array. */
export function onMessage(socket, listener) {
  if (inNode) {
    socket.on("message", listener);
  } else {
    socket.binaryType = "arraybuffer";
    socket.addEventListener("message", ({ data }) => listener(typeof data === "string" ? data : new Uint8Array(data)));
  }
}
