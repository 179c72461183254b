// The most that one message within the default limits can cost a server, for each costly kind of value.
import { once } from "node:events";
import { forkChild } from "../harness/child.mjs";
import { formatNumber, verdict } from "../harness/report.mjs";

const MiB = 2 ** 20;
const HEAP_TARGET_MB = 150;
/** The count is found against limits this much lower, where trying is cheap. */
const SCALE = 64;
const SERVER_FLAGS = ["--expose-gc", "--max-old-space-size=256"];

const cost = { stall: 0, heap: 0 };
let lastTurn;
let baseline;

function noteTurn() {
  cost.stall = Math.max(cost.stall, performance.now() - lastTurn);
  lastTurn = performance.now();
}

export async function serve(scale) {
  const { RMIServer } = await import("../../dist/node/server/index.js");
  const root = {
    take(...held) {
      if (scale > 1) return held.length;
      // The value and the tokens that it was read from are both alive here. The collection is not part of the stall.
      noteTurn();
      globalThis.gc();
      cost.heap = process.memoryUsage().heapUsed - baseline.heapUsed;
      lastTurn = performance.now();
      return held.length;
    },
  };
  const scaled = { maxItems: 2_000_000, maxMessageBytes: 32 * MiB, maxReferences: 250_000 };
  for (const name of Object.keys(scaled)) scaled[name] = Math.ceil(scaled[name] / scale);
  const server = await new RMIServer({ root, reconnect: false, limits: scale > 1 ? scaled : undefined }).start();
  globalThis.gc();
  baseline = process.memoryUsage();
  lastTurn = performance.now();
  setInterval(noteTurn, 1);
  return server.url;
}

export function readCost() {
  noteTurn();
  return { ...cost, resident: process.resourceUsage().maxRSS * 1024 - baseline.rss };
}

async function sendValue(url, value) {
  const { connect } = await import("../../dist/node/index.js");
  const connection = await connect(url, { reconnect: false });
  try {
    await connection.root.take(value);
    return "taken";
  } catch (error) {
    // A message that would take more than `maxTotalBytes` ends its session.
    if (error.cause?.code === "RMI_LIMIT" && error.code === "RMI_IO_FAILURE") return "refused";
    if (error.code !== "RMI_LIMIT") throw error;
    return "over";
  } finally {
    await connection.closeWait();
  }
}

async function sendTokens(url, tokens) {
  const [{ default: WebSocket }, { encode, decode }] = await Promise.all([import("ws"), import("cbor-x")]);
  const socket = new WebSocket(url);
  const [HELLO, GOODBYE, ACK, PARCEL, CALL, RETURN, EMPTY_OBJECT] = [0, 2, 4, 5, 0, 1, [-28, 0]];
  try {
    await once(socket, "open");
    socket.send(encode([0, 0, [HELLO, "farcall", 1, 1, ...EMPTY_OBJECT]]));
    await once(socket, "message");
    const frame = Buffer.from(encode([1, 0, [CALL, 1, "", "take", 0, 1].concat(tokens, 0)]));
    const pieces = [encode([0, 0, [PARCEL, frame.length]])];
    for (let start = 0; start < frame.length; start += MiB) pieces.push(frame.subarray(start, start + MiB));
    return await new Promise((resolve, reject) => {
      socket.on("close", () => reject(new Error("The server closed without an answer")));
      socket.on("message", (bytes) => {
        const [sequence, , [type, ...operands]] = decode(bytes);
        const isOver = operands.some((token) => typeof token === "string" && token.includes("is over the limit"));
        if (isOver) resolve("over");
        else if (sequence > 0) resolve(type === RETURN ? "taken" : "refused");
        else if (type === GOODBYE) reject(new Error(operands.join(" ")));
        else if (type !== ACK) socket.send(encode([0, 0, [ACK, false]]));
      });
      for (const piece of pieces) socket.send(piece);
    });
  } finally {
    socket.terminate();
  }
}

export async function send(url, kind, count) {
  const { values, tokens } = await import("../costly-values.mjs");
  return kind in values ? sendValue(url, values[kind](count)) : sendTokens(url, tokens[kind](count));
}

/** The largest count that is within the limits of that server, to about a hundredth. */
export async function findCount(url, kind) {
  let high = 1;
  while ((await send(url, kind, high)) !== "over") high *= 4;
  let low = Math.floor(high / 4);
  while (high - low > Math.max(1, high / 100)) {
    const middle = Math.floor((low + high) / 2);
    if ((await send(url, kind, middle)) === "over") high = middle;
    else low = middle;
  }
  return { low, high };
}

async function measure(kind, smallServerUrl) {
  const client = forkChild(import.meta.url);
  try {
    const { low, high } = await client.ask("findCount", smallServerUrl, kind);
    // Costs are not quite linear, so the first count may be over. What is refused for that costs something too.
    let overStall = 0;
    for (let count = Math.floor((SCALE * (low + high)) / 2), step = 0.02; count > 0; step = Math.min(0.3, 2 * step)) {
      const server = forkChild(import.meta.url, { execArgv: SERVER_FLAGS });
      try {
        const outcome = await client.ask("send", await server.ask("serve", 1), kind, count);
        const measured = await server.ask("readCost");
        if (outcome !== "over")
          return { kind, count, outcome, ...measured, stall: Math.max(measured.stall, overStall) };
        overStall = Math.max(overStall, measured.stall);
      } finally {
        await server.stop();
      }
      count = Math.floor(count * (1 - step));
    }
    throw new Error("Not even one is within the limits");
  } finally {
    await client.stop();
  }
}

export default async function run() {
  const { values, tokens } = await import("../costly-values.mjs");
  const kinds = Object.keys({ ...values, ...tokens }).filter((kind) => kind.match(process.env.FARCALL_KINDS ?? ""));
  const smallServer = forkChild(import.meta.url, { execArgv: SERVER_FLAGS });
  const results = [];
  try {
    const url = await smallServer.ask("serve", SCALE);
    for (const kind of kinds) results.push(await measure(kind, url).catch((error) => ({ kind, error })));
  } finally {
    await smallServer.stop();
  }

  const failures = results.filter(({ error }) => error).map(({ kind, error }) => ({ contender: kind, error }));
  const worst = (metric) => results.reduce((a, b) => (a.error || b[metric] > a[metric] ? b : a));
  const heap = worst("heap").heap / 1e6;
  const { outcome } = verdict(failures.length > 0 ? Infinity : heap / HEAP_TARGET_MB, { atMost: 1 });
  const title = "The largest message of each kind that the default limits let in";
  return {
    title,
    columns: ["Kind", "Count", "Heap MB", "Peak resident MB", "Stall ms"],
    rows: results.map((result) =>
      result.error
        ? [result.kind, "failed"]
        : [
            result.kind,
            result.count,
            result.outcome === "taken" ? result.heap / 1e6 : result.outcome,
            result.resident / 1e6,
            result.stall,
          ],
    ),
    note:
      `Each goes to a fresh server with a heap of 256 MB. Heap is the growth that is alive as the method starts, and ` +
      `the stall is the longest turn of the event loop. The most heap: ${worst("heap").kind}. The longest stall: ` +
      `${worst("stall").kind}. FARCALL_KINDS, a pattern, picks some of the kinds.`,
    targets: [["The worst message", "must", `heap ≤ ${HEAP_TARGET_MB} MB`, "", `${formatNumber(heap)} MB`, outcome]],
    failures,
  };
}
