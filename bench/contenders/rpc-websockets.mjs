import { Client } from "rpc-websockets";

export async function serve(httpServer, payloads, { compression = false } = {}) {
  const { Server } = await import("rpc-websockets");
  const server = new Server({ server: httpServer, perMessageDeflate: compression });
  server.event("event");
  server.register("add", (params) => params[0] + params[1]);
  server.register("get", (params) => payloads[params[0]]);
  server.register("echo", (value) => value);
  // Its client takes a reply without a result for malformed.
  server.register("publish", (events) => (events.forEach((event) => server.emit("event", event)), true));
}

export async function connect(url) {
  const client = new Client(url);
  await new Promise((resolve, reject) => client.once("open", resolve).once("error", reject));
  return {
    add: (a, b) => client.call("add", [a, b]),
    get: (index) => client.call("get", [index]),
    echo: (value) => client.call("echo", value),
    subscribe: (listener) => client.on("event", listener).subscribe("event"),
    publish: (events) => client.call("publish", events),
  };
}
