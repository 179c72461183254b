// socket.io over WebSocket only, with acknowledgements as results.
import { io } from "socket.io-client";

export async function serve(httpServer, payloads, { compression = false } = {}) {
  const { Server } = await import("socket.io");
  const server = new Server(httpServer, {
    transports: ["websocket"],
    serveClient: false,
    perMessageDeflate: compression && { threshold: 1024 },
  });
  // Its page on memory usage advises dropping the first HTTP request.
  server.engine.on("connection", (rawSocket) => (rawSocket.request = null));

  // Shared by all sockets, so that an idle one holds no closures of ours.
  const handlers = Object.entries({
    add: (a, b, reply) => reply(a + b),
    get: (index, reply) => reply(payloads[index]),
    echo: (value, reply) => reply(value),
    subscribe(reply) {
      void this.join("subscribers");
      reply();
    },
    publish(events, reply) {
      for (const event of events) server.to("subscribers").emit("event", event);
      reply();
    },
  });
  server.on("connection", (socket) => {
    for (const [name, handler] of handlers) socket.on(name, handler);
  });
}

export async function connect(url) {
  const socket = io(url, { transports: ["websocket"], forceNew: true });
  await new Promise((resolve, reject) => socket.once("connect", resolve).once("connect_error", reject));
  return {
    add: (a, b) => socket.emitWithAck("add", a, b),
    get: (index) => socket.emitWithAck("get", index),
    echo: (value) => socket.emitWithAck("echo", value),
    subscribe: (listener) => socket.on("event", listener).emitWithAck("subscribe"),
    publish: (events) => socket.emitWithAck("publish", events),
  };
}
