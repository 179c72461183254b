// birpc with JSON, as its README sets it up for WebSockets.
import { createBirpc } from "birpc";
import { createSocketServer, onMessage, openSocket } from "./sockets.mjs";

const channel = (socket) => ({
  post: (data) => socket.send(data),
  on: (listener) => onMessage(socket, listener),
  serialize: (value) => JSON.stringify(value),
  deserialize: (data) => JSON.parse(data),
  // By default each call sets a timer, which no other contender pays for.
  timeout: -1,
});

export function serve(httpServer, payloads, options) {
  const subscribers = new Set();
  const functions = {
    add: (a, b) => a + b,
    get: (index) => payloads[index],
    echo: (value) => value,
    subscribe() {
      subscribers.add(this);
    },
    publish(events) {
      for (const event of events) for (const subscriber of subscribers) void subscriber.$callEvent("event", event);
    },
  };
  createSocketServer(httpServer, options).on("connection", (socket) => createBirpc(functions, channel(socket)));
}

export async function connect(url) {
  const functions = {};
  const rpc = createBirpc(functions, channel(await openSocket(url)));
  return {
    add: rpc.add,
    get: rpc.get,
    echo: rpc.echo,
    subscribe(listener) {
      functions.event = listener;
      return rpc.subscribe();
    },
    publish: rpc.publish,
  };
}
