// tRPC over its WebSocket link, with no transformer, and with input parsers that cost nothing.
import { createTRPCClient, createWSClient, wsLink } from "@trpc/client";
import { createSocketServer, WebSocket } from "./sockets.mjs";

export async function serve(httpServer, payloads, options) {
  const { EventEmitter, on } = await import("node:events");
  const { initTRPC } = await import("@trpc/server");
  const { applyWSSHandler } = await import("@trpc/server/adapters/ws");
  const events = new EventEmitter().setMaxListeners(0);
  const trpc = initTRPC.create();
  const withInput = trpc.procedure.input((input) => input);
  const router = trpc.router({
    add: withInput.query(({ input }) => input[0] + input[1]),
    get: withInput.query(({ input }) => payloads[input]),
    echo: withInput.query(({ input }) => input),
    events: trpc.procedure.subscription(async function* ({ signal }) {
      for await (const [event] of on(events, "event", { signal })) yield event;
    }),
    publish: withInput.mutation(({ input }) => input.forEach((event) => events.emit("event", event))),
  });
  applyWSSHandler({ wss: createSocketServer(httpServer, options), router });
}

export function connect(url) {
  const api = createTRPCClient({ links: [wsLink({ client: createWSClient({ url, WebSocket }) })] });
  return {
    add: (a, b) => api.add.query([a, b]),
    get: (index) => api.get.query(index),
    echo: (value) => api.echo.query(value),
    subscribe: (onData) =>
      new Promise((onStarted, onError) => api.events.subscribe(undefined, { onData, onStarted, onError })),
    publish: (events) => api.publish.mutate(events),
  };
}
