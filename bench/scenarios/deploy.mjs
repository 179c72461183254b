// What clients that keep their objects see of a deploy.
import { setTimeout } from "node:timers/promises";
import { forkChild } from "../harness/child.mjs";
import { formatNumber, verdict } from "../harness/report.mjs";

const RESTARTS = 20;
const SLOW_CALL_MS = 500;
const PAUSE_TARGET_MS = 250;
const CLIENTS = 5000;
const OPENED_AT_ONCE = 100;

let server;

export async function serve(port) {
  const [{ Topic, remote }, { RMIServer }] = await Promise.all([
    import("../../dist/node/index.js"),
    import("../../dist/node/server/index.js"),
  ]);
  const topic = new Topic();
  const board = () => remote({ card: board, home: () => process.pid, slow: () => setTimeout(SLOW_CALL_MS) });
  server = await new RMIServer({ port, root: { board, watch: (listener) => topic.subscribe(listener) } }).start();
  return { port: server.port, pid: process.pid };
}

export const drain = () => server.closeWait();

const clients = [];
/** As a balancer's list of servers would. */
let address;

export function route(port) {
  address = `ws://127.0.0.1:${port}`;
}

async function openClient() {
  const { connect, keep } = await import("../../dist/node/index.js");
  const connection = await connect(() => address, { reconnect: { holdCalls: 60_000 } });
  const client = { connection, subscribed: () => {} };
  const board = await keep(connection, () => connection.root.board());
  client.card = await keep(connection, () => board.card());
  await keep(connection, () => connection.root.watch(() => {}).finally(() => client.subscribed()));
  return client;
}

export async function open(count) {
  while (clients.length < count) {
    clients.push(...(await Promise.all(Array.from({ length: Math.min(count, OPENED_AT_ONCE) }, openClient))));
  }
}

let calling;

/** Calls without pause, beside a slow call that keeps the old server draining. */
export function callUntilAnsweredBy(pid) {
  const [{ card }] = clients;
  const loop = async () => {
    let longest = 0;
    for (let home; home !== pid;) {
      const start = performance.now();
      home = await card.home();
      longest = Math.max(longest, performance.now() - start);
    }
    return longest;
  };
  calling = Promise.all([loop(), card.slow()]);
}

export const longestPause = async () => (await calling)[0];

let returns;

/** A client is whole when its subscription is back, and the child of its object has answered from the new process. */
export function expectReturns(pid) {
  returns = clients.map(async (client) => {
    await new Promise((resolve) => (client.subscribed = resolve));
    if ((await client.card.home()) !== pid) throw new Error("A client is still with the old server");
    return Date.now();
  });
}

export const awaitReturns = async () => (await Promise.all(returns)).toSorted((a, b) => a - b);

/** `during` is given the client process, the successor, and the function that drains its predecessor. */
async function rollOver(clientCount, restarts, during) {
  const client = forkChild(import.meta.url);
  const servers = [forkChild(import.meta.url)];
  const results = [];
  try {
    await client.ask("route", (await servers[0].ask("serve", 0)).port);
    await client.ask("open", clientCount);
    for (let restart = 0; restart < restarts; restart++) {
      servers.push(forkChild(import.meta.url));
      const { port, pid } = await servers[1].ask("serve", 0);
      await client.ask("route", port);
      results.push(await during(client, pid, () => servers[0].ask("drain")));
      await servers.shift().stop();
    }
    return results;
  } finally {
    await Promise.all([client, ...servers].map((child) => child.stop()));
  }
}

export default async function run() {
  const pauses = await rollOver(1, RESTARTS, async (client, pid, drainOld) => {
    await client.ask("callUntilAnsweredBy", pid);
    await drainOld();
    return client.ask("longestPause");
  });
  const [whole] = await rollOver(CLIENTS, 1, async (client, pid, drainOld) => {
    await client.ask("expectReturns", pid);
    const start = Date.now();
    const [times] = await Promise.all([client.ask("awaitReturns"), drainOld()]);
    return times.map((time) => time - start);
  });
  pauses.sort((a, b) => a - b);
  const title = "A rolling restart";
  const longest = pauses.at(-1);
  const { outcome } = verdict(longest / PAUSE_TARGET_MS, { below: 1 });
  return {
    title,
    columns: ["Figure", "Median, ms", "Longest, ms"],
    rows: [
      [`The longest pause that a caller sees, in each of ${RESTARTS} restarts`, pauses[RESTARTS / 2], longest],
      [`Until each of ${CLIENTS} clients with three recipes is whole`, whole[CLIENTS / 2], whole.at(-1)],
    ],
    note: "The successor is a new process, and listens before its predecessor drains. All clients share one process.",
    targets: [[title, "must", `pause < ${PAUSE_TARGET_MS} ms`, "", `${formatNumber(longest)} ms`, outcome]],
  };
}
