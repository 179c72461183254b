// How long a light client waits while others send the costliest messages that the limits let in.
import { setTimeout } from "node:timers/promises";
import { forkChild } from "../harness/child.mjs";
import { formatNumber, formatRatio, verdict } from "../harness/report.mjs";

const BURST = 6;
const HEAVY_CLIENTS = 10;
const SIEGE_MS = 4000;
/** Counts are found against limits this much lower than the defaults, where trying is cheap. */
const SCALE = 64;

let longestStall = 0;

export async function serve(options) {
  const { RMIServer } = await import("../../dist/node/server/index.js");
  const server = await new RMIServer({ root: { take() {} }, reconnect: false, ...options }).start();
  let lastTurn = performance.now();
  setInterval(() => {
    longestStall = Math.max(longestStall, performance.now() - lastTurn);
    lastTurn = performance.now();
  }, 1);
  return server.url;
}

export async function takeStall() {
  await setTimeout(20);
  const stall = longestStall;
  longestStall = 0;
  return stall;
}

let light;

export async function startLight(url) {
  const { connect } = await import("../../dist/node/index.js");
  const connection = await connect(url, { reconnect: false });
  const state = { waits: [], running: true };
  const loop = async () => {
    while (state.running) {
      const start = performance.now();
      await connection.root.take();
      state.waits.push(performance.now() - start);
      await setTimeout(2);
    }
    await connection.closeWait();
  };
  light = Object.assign(state, { done: loop() });
}

export async function stopLight() {
  light.running = false;
  await light.done;
  const waits = light.waits.toSorted((a, b) => a - b);
  return { longest: waits.at(-1), p99: waits[Math.ceil(0.99 * waits.length) - 1] };
}

/** A function that sends the largest value of that kind which the server takes, starting from a guess. */
async function largest(connection, kind, guess) {
  const [{ preEncode }, { values }] = await Promise.all([
    import("../../dist/node/index.js"),
    import("../costly-values.mjs"),
  ]);
  for (let count = guess; count > 0; count = Math.floor(0.9 * count)) {
    let value = values[kind](count);
    try {
      // So that the heavy clients' own work does not spare the server.
      value = preEncode(value);
    } catch {
      // It holds references.
    }
    try {
      await connection.root.take(value);
      return (through) => through.root.take(value);
    } catch (error) {
      if (error.code === "RMI_TRANSFER") return undefined;
      if (error.code !== "RMI_LIMIT") throw error;
    }
  }
  return undefined;
}

let heavy;

/** Returns whether the server takes that kind at all. */
export async function prepare(url, kind, guess, clients) {
  const { connect } = await import("../../dist/node/index.js");
  await Promise.all(heavy?.connections.map((connection) => connection.closeWait()) ?? []);
  const connections = await Promise.all(Array.from({ length: clients }, () => connect(url, { reconnect: false })));
  heavy = { connections, send: await largest(connections[0], kind, guess) };
  return heavy.send !== undefined;
}

/** A refusal is one of the ways in which a server protects itself. */
function unlessRefused(error) {
  if (error.code !== "RMI_LIMIT") throw error;
}

export async function burst(count) {
  await Promise.all(Array.from({ length: count }, () => heavy.send(heavy.connections[0]).catch(unlessRefused)));
}

export async function besiege() {
  const end = performance.now() + SIEGE_MS;
  const loop = async (connection) => {
    while (performance.now() < end)
      await heavy.send(connection).catch((error) => (unlessRefused(error), setTimeout(1)));
  };
  await Promise.all(heavy.connections.flatMap((connection) => [loop(connection), loop(connection)]));
}

export default async function run() {
  const { values } = await import("../costly-values.mjs");
  const kinds = Object.keys(values).filter((kind) => kind.match(process.env.FARCALL_KINDS ?? ""));
  const [small, lightClient] = [0, 1].map(() => forkChild(import.meta.url));
  const counter = forkChild(new URL("worst-message.mjs", import.meta.url));
  const waitsDuring = async (url, work) => {
    await lightClient.ask("startLight", url);
    await work();
    return lightClient.ask("stopLight");
  };
  const measure = async (kind, count) => {
    const children = [0, 1, 2].map(() => forkChild(import.meta.url));
    const [trusting, guarded, client] = children;
    try {
      const url = await trusting.ask("serve", {});
      await client.ask("prepare", url, kind, SCALE * count, 1);
      await trusting.ask("takeStall");
      // The same messages one at a time, so that both figures meet the same collections.
      for (let sent = 0; sent < BURST; sent++) await client.ask("burst", 1);
      const alone = await trusting.ask("takeStall");
      const { longest } = await waitsDuring(url, () => client.ask("burst", BURST));

      const publicUrl = await guarded.ask("serve", { profile: "public" });
      const isTaken = await client.ask("prepare", publicUrl, kind, 5 * count, HEAVY_CLIENTS);
      const { p99 } = isTaken ? await waitsDuring(publicUrl, () => client.ask("besiege")) : {};
      return { kind, alone, longest, p99 };
    } finally {
      await Promise.all(children.map((child) => child.stop()));
    }
  };

  const results = [];
  try {
    const limits = { maxItems: 2_000_000 / SCALE, maxMessageBytes: 2 ** 25 / SCALE, maxReferences: 250_000 / SCALE };
    const url = await small.ask("serve", { limits });
    for (const kind of kinds) results.push(await measure(kind, (await counter.ask("findCount", url, kind)).low));
  } finally {
    await Promise.all([small, counter, lightClient].map((child) => child.stop()));
  }

  const most = (figure) => Math.max(...results.map((result) => result[figure] ?? 0));
  const [ratio, p99] = [most("longest") / most("alone"), most("p99")];
  const title = "A light client beside heavy ones";
  const target = (level, text, measured, share) => [
    title,
    level,
    text,
    "",
    measured,
    verdict(share, { atMost: 1 }).outcome,
  ];
  return {
    title,
    columns: ["Kind", "One message, ms", "Longest wait, ms", "Public, 99th percentile, ms"],
    rows: results.map((result) => [result.kind, result.alone, result.longest, result.p99 ?? "refused"]),
    note:
      `At the default limits, one heavy client sends ${BURST} of the largest messages at once. With the public ` +
      `profile, ${HEAVY_CLIENTS} keep two each in flight for ${SIEGE_MS / 1000} s. FARCALL_KINDS, a pattern, picks some kinds.`,
    targets: [
      target("must", "longest wait ≤ 1.5× the costliest message", formatRatio(ratio), ratio / 1.5),
      target("must", "public: 99th percentile ≤ 50 ms", `${formatNumber(p99)} ms`, p99 / 50),
      target("aim", "public: 99th percentile ≤ 10 ms", `${formatNumber(p99)} ms`, p99 / 10),
    ],
  };
}
