import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { RMIServer } from "farcall/server";
import { boardOptions } from "./options.js";
import { serveSite } from "./site.js";
import { Store } from "./store.js";

const { PORT, ORIGIN, PASSCODE, CARDS } = process.env;
if (ORIGIN && !PASSCODE) throw new Error("A board with an ORIGIN needs a PASSCODE of its own");

const httpServer = createServer(serveSite(join(import.meta.dirname, "page")));
const server = await new RMIServer({
  ...boardOptions(new Store(CARDS || "cards.json"), PASSCODE || "demo"),
  httpServer,
  path: "/rpc",
  origins: ORIGIN ? [ORIGIN] : undefined,
  // Only a proxy on this machine can reach the port, so its header can be trusted.
  clientAddress: ({ headers, socket }) => (headers["x-real-ip"] as string | undefined) ?? socket.remoteAddress,
}).start();
try {
  await once(httpServer.listen(Number(PORT || 8410), "127.0.0.1"), "listening");
} catch (error) {
  console.error(`Set PORT to a port that is free. ${(error as Error).message}`);
  process.exit(1);
}

for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, () => {
    httpServer.close();
    server.close();
  });
}

const { port } = httpServer.address() as AddressInfo;
console.log(`The board is at http://127.0.0.1:${port}/${PASSCODE ? "" : ' (the passcode is "demo")'}`);
