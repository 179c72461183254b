// Every kind of traffic, with broken sockets and clients that come and go. Memory must stay flat on both ends.
import { forkChild } from "../harness/child.mjs";
import { formatRatio, verdict } from "../harness/report.mjs";

const SECONDS = Number(process.env.FARCALL_SOAK_SECONDS ?? 60);
const PHASES = 10;
/** Code is still being compiled in these. */
const WARM_UP_PHASES = 3;
const CLIENTS = 20;
const CUT_EVERY_MS = 50;
const ROUNDS_PER_SESSION = 200;

const sockets = new Set();
let cuts = 0;

export async function serve() {
  const { release } = await import("../../dist/node/index.js");
  const { RMIServer } = await import("../../dist/node/server/index.js");
  const { Counter } = await import("../contenders/farcall.mjs");
  const root = {
    echo: (value) => value,
    counter: (start) => new Counter(start),
    callBack: (callback) => callback().finally(() => release(callback)),
    async *numbers() {
      for (let number = 0; number < 20; number++) yield number;
    },
    fail() {
      throw new RangeError("as asked");
    },
  };
  const validateSocket = ({ socket }) => sockets.add(socket.on("close", () => sockets.delete(socket)));
  const server = await new RMIServer({
    root,
    validateSocket,
    onCallError() {},
    reconnect: { resumeWindow: 5000 },
  }).start();
  return server.url;
}

let cutter;

export function setCutting(on) {
  clearInterval(cutter);
  if (!on) return cuts;
  cutter = setInterval(() => {
    const socket = [...sockets][Math.floor(Math.random() * CLIENTS)];
    if (socket?.destroy()) cuts++;
  }, CUT_EVERY_MS);
  return cuts;
}

function check(actual, expected) {
  if (actual !== expected) throw new Error(`Expected ${expected}, but got ${actual}`);
}

const clients = Array.from({ length: CLIENTS }, (_, index) => ({ connection: undefined, rounds: index }));
const bytes = new Uint8Array(80_000);

async function round({ connection, rounds }) {
  const api = connection.root;
  // Left to the collector, and to the scope.
  const [counter, scope] = [await api.counter(rounds), connection.newVariables()];
  check(await counter.next(), rounds + 1);
  check(await (await scope.root.counter(0)).next(), 1);
  scope.close();
  check(await api.callBack(() => rounds), rounds);
  const echoed = await api.echo({ bytes, later: Promise.resolve(rounds), [`key${Math.random()}`]: new Map() });
  check(await echoed.later, rounds);
  check(await api.fail().catch((error) => error.name), "RangeError");
  for await (const number of await api.numbers()) if (number === 3) break;
}

export async function work(url, milliseconds) {
  const { connect } = await import("../../dist/node/index.js");
  const deadline = performance.now() + milliseconds;
  let rounds = 0;
  const lanes = clients.map(async (client) => {
    for (; performance.now() < deadline; rounds++) {
      if (client.rounds++ % ROUNDS_PER_SESSION === 0 || !client.connection) {
        client.connection?.close();
        client.connection = await connect(url, { waitForServer: true, reconnect: { minDelay: 10 } });
      }
      await round(client);
    }
  });
  await Promise.all(lanes);
  return rounds;
}

export default async function run() {
  const [server, client] = [0, 1].map(() => forkChild(import.meta.url, { execArgv: ["--expose-gc"] }));
  const rows = [];
  try {
    const url = await server.ask("serve");
    for (let phase = 1, rounds = 0; phase <= PHASES; phase++) {
      await server.ask("setCutting", true);
      rounds += await client.ask("work", url, (1000 * SECONDS) / PHASES);
      const cutsSoFar = await server.ask("setCutting", false);
      // The client first, since its collections release the server's objects.
      const [ofClient, ofServer] = [await client.ask("memory"), await server.ask("memory")];
      rows.push([(phase * SECONDS) / PHASES, rounds, cutsSoFar, ofServer.live / 1e6, ofClient.live / 1e6]);
    }
  } finally {
    await Promise.all([client.stop(), server.stop()]);
  }

  // Buffers that await an acknowledgement come and go, so the least of three readings is what stays.
  const least = (column, start) => Math.min(...rows.slice(start, start + 3).map((row) => row[column]));
  const targets = ["server", "client"].map((side, index) => {
    const ratio = least(3 + index, PHASES - 3) / least(3 + index, WARM_UP_PHASES);
    const { bound, outcome } = verdict(ratio, { atMost: 1.1 });
    return [`Soak, ${side}`, "must", `live memory at the end ${bound}`, "after warm-up", formatRatio(ratio), outcome];
  });
  return {
    title: `A soak of ${CLIENTS} clients`,
    columns: ["Seconds", "Rounds", "Cuts", "Server's live MB", "Client's live MB"],
    rows,
    note: `A round makes objects, a scope, a callback, a promise, a stream and an error, and echoes 80 kB. Each client starts a new session every ${ROUNDS_PER_SESSION} rounds. FARCALL_SOAK_SECONDS sets the length, up to 1,500.`,
    targets,
  };
}
