import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { RMIServer } from "farcall/server";
import { openFileStore } from "./file-store.js";
import { boardOptions } from "./options.js";
import { openPostgresStore } from "./postgres-store.js";
import { serveSite } from "./site.js";

const { PORT, ORIGIN, PASSCODE, ADMIN_PASSCODE, CARDS, DATABASE_URL } = process.env;
if (ORIGIN && !PASSCODE) throw new Error("A board with an ORIGIN needs a PASSCODE of its own");
const passcodes = { member: PASSCODE || "demo", admin: ADMIN_PASSCODE || (PASSCODE ? undefined : "admin") };
if (passcodes.admin === passcodes.member) throw new Error("ADMIN_PASSCODE must differ from PASSCODE");

const store = DATABASE_URL ? await openPostgresStore(DATABASE_URL) : openFileStore(CARDS || "cards.json");
const httpServer = createServer(serveSite(join(import.meta.dirname, "page")));
const server = await new RMIServer({
  ...boardOptions(store, passcodes),
  httpServer,
  path: "/rpc",
  httpJson: true,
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

let stopped: Promise<void> | undefined;
for (const signal of ["SIGINT", "SIGTERM"]) {
  process.on(signal, () => {
    httpServer.close();
    // The calls that are running still need the store.
    stopped ??= server.closeWait().then(() => store.close());
  });
}

const { port } = httpServer.address() as AddressInfo;
const hint = PASSCODE || ADMIN_PASSCODE ? "" : ' (the passcode is "demo", or "admin" for an admin)';
console.log(`The board is at http://127.0.0.1:${port}/${hint}`);
