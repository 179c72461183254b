// The floor: one WebSocket message each way, with no ids and no encoder. Replies are matched by their order.
import { createSocketServer, onMessage, openSocket } from "./sockets.mjs";

const [ADD, GET, SUBSCRIBE] = [0, 1, 2];

export function serve(httpServer, payloads, options) {
  const subscribers = [];
  function receive(message, isBinary) {
    if (!isBinary) {
      for (const line of String(message).split("\n")) {
        const event = Buffer.from(line);
        for (const subscriber of subscribers) subscriber.send(event, { binary: false });
      }
    } else if (message[0] === ADD) {
      const sum = message.readUInt16BE(1) + message.readUInt16BE(3);
      this.send(bytesOf(sum >> 8, sum));
    } else if (message[0] === GET) {
      this.send(payloads[message[1]]);
    } else {
      subscribers.push(this);
      this.send(message);
    }
  }
  createSocketServer(httpServer, options).on("connection", (socket) => socket.on("message", receive));
}

// In Node a Buffer comes from a pool, while ws would have to move a small Uint8Array off the heap.
const bytesOf = (...bytes) => (globalThis.Buffer ?? Uint8Array).from(bytes);

export async function connect(url) {
  const socket = await openSocket(url);
  const waiting = [];
  let onEvent;
  onMessage(socket, (message) => (waiting.length > 0 ? waiting.shift()(message) : onEvent(JSON.parse(message))));
  function request(message, onReply) {
    waiting.push(onReply);
    socket.send(message);
  }
  return {
    add: (a, b) =>
      new Promise((resolve) => request(bytesOf(ADD, a >> 8, a, b >> 8, b), (sum) => resolve((sum[0] << 8) | sum[1]))),
    get: (index) => new Promise((resolve) => request(bytesOf(GET, index), resolve)),
    subscribe(listener) {
      onEvent = listener;
      return new Promise((resolve) => request(bytesOf(SUBSCRIBE), resolve));
    },
    // An event is a line of JSON, which the server passes on unread.
    publish: (events) => socket.send(events.map((event) => JSON.stringify(event)).join("\n")),
  };
}
