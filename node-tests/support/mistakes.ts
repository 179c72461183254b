import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { afterTest } from "./clean-up.js";

/** An HTTP server that knows nothing of WebSockets. */
export async function startPlainServer() {
  const server = createServer((_request, response) => response.end("hello"));
  await once(server.listen(0, "127.0.0.1"), "listening");
  afterTest(() => server.close());
  return { server, port: (server.address() as AddressInfo).port };
}

/** A port on which nothing listens. */
export async function unusedPort() {
  const { server, port } = await startPlainServer();
  await once(server.close(), "close");
  return port;
}

class Row {
  id = 1;
}

export const api = { add: (a: number, b: number) => a + b, rows: () => ({ rows: [new Row()] }) };
