// oRPC over its WebSocket link, with no input schemas.
import { createORPCClient } from "@orpc/client";
import { RPCLink } from "@orpc/client/websocket";
import { createSocketServer, openSocket } from "./sockets.mjs";

export async function serve(httpServer, payloads, options) {
  const { EventPublisher, os } = await import("@orpc/server");
  const { RPCHandler } = await import("@orpc/server/ws");
  const events = new EventPublisher();
  const handler = new RPCHandler({
    add: os.handler(({ input }) => input[0] + input[1]),
    get: os.handler(({ input }) => payloads[input]),
    echo: os.handler(({ input }) => input),
    events: os.handler(({ signal }) => events.subscribe("event", { signal })),
    publish: os.handler(({ input }) => input.forEach((event) => events.publish("event", event))),
  });
  createSocketServer(httpServer, options).on("connection", (socket) => void handler.upgrade(socket, { context: {} }));
}

export async function connect(url) {
  const api = createORPCClient(new RPCLink({ websocket: await openSocket(url) }));
  return {
    add: (a, b) => api.add([a, b]),
    get: (index) => api.get(index),
    echo: (value) => api.echo(value),
    async subscribe(listener) {
      const events = await api.events();
      void (async () => {
        for await (const event of events) listener(event);
      })();
    },
    publish: (events) => api.publish(events),
  };
}
