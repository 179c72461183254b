// Many clients that lose their sockets at the same moment: to a fault of the network, and to a restart of the server.
import { monitorEventLoopDelay } from "node:perf_hooks";
import { setTimeout } from "node:timers/promises";
import { forkChild } from "../harness/child.mjs";

const CLIENTS = 5000;
const OPENED_AT_ONCE = 100;
const DOWNTIME_MS = 3000;

const sockets = [];
const delays = monitorEventLoopDelay();

export async function serve(port) {
  const { RMIServer } = await import("../../dist/node/server/index.js");
  const server = new RMIServer({
    port,
    validateSocket: (request) => sockets.push(request.socket),
    root() {
      let calls = 0;
      return { count: () => ++calls };
    },
  });
  await server.start();
  delays.enable();
  return server.port;
}

export function cutAll() {
  delays.reset();
  for (const socket of sockets.splice(0)) socket.resetAndDestroy();
}

export const load = () => ({ stall: delays.max / 1e6, resident: process.memoryUsage().rss });

const connections = [];
let attempts = 0;
let returns;

export async function open(port) {
  const { connect } = await import("../../dist/node/index.js");
  while (connections.length < CLIENTS) {
    const batch = Array.from({ length: OPENED_AT_ONCE }, async () => {
      const connection = await connect(`ws://127.0.0.1:${port}`, { auth: () => attempts++ });
      await connection.root.count();
      return connection;
    });
    connections.push(...(await Promise.all(batch)));
  }
}

/** A client is back when a call of its own has been answered. The answer shows whether it has its old session. */
export function expectReturns(expectedCount) {
  attempts = 0;
  returns = connections.map(async (connection) => {
    await new Promise((resolve) => connection.on("state", (state) => state === "open" && resolve()));
    const count = await connection.root.count();
    if (count !== expectedCount) throw new Error(`A client's call was number ${count}, not ${expectedCount}`);
    return Date.now();
  });
}

export async function awaitReturns() {
  return { times: (await Promise.all(returns)).toSorted((a, b) => a - b), attempts };
}

export default async function run() {
  const [clients, first, second] = Array.from({ length: 3 }, () => forkChild(import.meta.url));
  const row = async (event, server) => {
    const start = Date.now();
    const { times, attempts: dialled } = await clients.ask("awaitReturns");
    const { stall, resident } = await server.ask("load");
    const seconds = [0.5, 0.99, 1].map((share) => Math.max(0, times[Math.ceil(share * CLIENTS) - 1] - start) / 1000);
    return [event, ...seconds, dialled / CLIENTS, stall, resident / 1e6];
  };
  try {
    const port = await first.ask("serve", 0);
    await clients.ask("open", port);

    await clients.ask("expectReturns", 2);
    const [resumed] = await Promise.all([row("Every socket is reset; all resume", first), first.ask("cutAll")]);

    await clients.ask("expectReturns", 1);
    await first.stop();
    await setTimeout(DOWNTIME_MS);
    await second.ask("serve", port);
    const restarted = await row(`The server is killed, and back after ${DOWNTIME_MS / 1000} s`, second);
    return {
      title: "5,000 clients return",
      columns: ["Event", "Half back, s", "99%, s", "All, s", "Attempts/client", "Server's stall, ms", "Resident MB"],
      rows: [resumed, restarted],
      note: "Times run from the reset, or from when the new server listens, until a client's next call is answered. They include its default backoff. All clients share one process.",
    };
  } finally {
    await Promise.all([clients, first, second].map((child) => child.stop()));
  }
}
