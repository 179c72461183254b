// Live values: what one change costs, beside sending the whole value and beside @colyseus/schema.
import { once } from "node:events";
import { connect as connectTcp, createServer } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { gzipSync } from "node:zlib";
import { Decoder, Encoder, schema, t } from "@colyseus/schema";
import { build } from "esbuild";
import { Topic, connect, memoryTransportPair } from "../../dist/node/index.js";
import { follow, live } from "../../dist/node/live/index.js";
import { RMIServer } from "../../dist/node/server/index.js";
import { forkChild } from "../harness/child.mjs";
import { formatNumber, formatRatio, verdict } from "../harness/report.mjs";

const ROWS = 5000;
const FOLLOWERS = 1000;
const NO_HEARTBEAT = { heartbeat: { interval: Infinity } };
/** A follower is asked to confirm a change one second after it. */
const UNTIL_CONFIRMED = 1200;
const APPENDED = "One more line of the log, forty bytes.\r\n";

const median = (numbers) => numbers.toSorted((a, b) => a - b)[numbers.length >> 1];

function randomFrom(seed) {
  return () => (seed = (Math.imul(seed, 1103515245) + 12345) >>> 0) / 2 ** 32;
}

const WORDS = "login page fails when slow cache upload button crash after update search mobile export empty".split(" ");

function makeRows(count) {
  const random = randomFrom(1);
  const pick = (list) => list[Math.floor(random() * list.length)];
  return Array.from({ length: count }, (_, id) => ({
    id,
    title: Array.from({ length: 6 }, () => pick(WORDS)).join(" "),
    status: pick(["open", "closed", "blocked"]),
    votes: Math.floor(random() * 500),
    done: random() < 0.5,
  }));
}

const makeState = () => ({
  rows: makeRows(ROWS),
  text: makeRows(3000)
    .map(({ title }) => title)
    .join("\n")
    .slice(0, 100_000),
});

/** Each changes the state in place. `make` turns a plain row into one of the contender's. */
const EDITS = {
  "One row of 5,000 edited": ({ rows }) => (rows[2500].title = "A new title"),
  "One row inserted": ({ rows }, make) => rows.unshift(make({ ...makeRows(1)[0], id: ROWS, title: "A new title" })),
  "One row removed": ({ rows }) => rows.splice(1000, 1),
  "One row moved to the top": ({ rows }) => rows.unshift(rows.splice(4000, 1)[0]),
  "40 bytes appended to 100 kB of text": (state) => (state.text += APPENDED),
};
const partFor = (name) => (name.includes("text") ? "text" : "rows");

function when(store, test) {
  return new Promise((resolve, reject) => {
    if (test(store.state)) return resolve();
    const stop = store.subscribe((state) => {
      if (state.error) reject(state.error);
      else if (test(state)) resolve(stop());
    });
  });
}

function expectEqual(actual, expected) {
  if (!isDeepStrictEqual(actual, expected)) throw new Error("The follower's value is wrong");
}

/** A TCP relay that counts the bytes each way. */
async function countingRelay(port) {
  const relay = { port, up: 0, down: 0 };
  const server = createServer({ noDelay: true }, (near) => {
    const far = connectTcp({ port: relay.port, host: "127.0.0.1", noDelay: true });
    near.on("data", ({ length }) => (relay.up += length)).on("error", () => far.destroy());
    far.on("data", ({ length }) => (relay.down += length)).on("error", () => near.destroy());
    near.pipe(far).pipe(near);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return Object.assign(relay, { url: `ws://127.0.0.1:${server.address().port}` });
}

export async function liveBytes() {
  const state = makeState();
  const changes = new Topic();
  const root = { value: (part) => live(() => state[part], { on: changes }) };
  const server = await new RMIServer({ port: 0, root, ...NO_HEARTBEAT }).start();
  const relay = await countingRelay(server.port);
  const connection = await connect(relay.url, NO_HEARTBEAT);
  const stores = Object.fromEntries(
    ["rows", "text"].map((part) => [part, follow(connection, () => connection.root.value(part))]),
  );
  await Promise.all(Object.values(stores).map((store) => when(store, ({ value }) => value)));
  await sleep(UNTIL_CONFIRMED);
  const bytes = {};
  for (const [name, edit] of Object.entries(EDITS)) {
    const store = stores[partFor(name)];
    const before = store.state.value;
    relay.up = relay.down = 0;
    edit(state, (row) => row);
    changes.publish();
    await when(store, ({ value }) => value !== before);
    const change = relay.down;
    await sleep(UNTIL_CONFIRMED);
    expectEqual(store.state.value, state[partFor(name)]);
    bytes[name] = { change, total: relay.up + relay.down };
  }

  // A second client follows nothing, and so shows what the new socket and session take by themselves.
  stores.text.close();
  const idleRelay = await countingRelay(server.port);
  const idle = await connect(idleRelay.url, NO_HEARTBEAT);
  const { port } = await new RMIServer({ port: 0, root, ...NO_HEARTBEAT }).start();
  for (const counter of [relay, idleRelay]) Object.assign(counter, { port, up: 0, down: 0 });
  const session = new Promise((resolve) => idle.on("session", resolve));
  server.close();
  await when(stores.rows, ({ stale }) => stale);
  await Promise.all([session, when(stores.rows, ({ stale }) => !stale)]);
  expectEqual(stores.rows.state.value, state.rows);
  const total = relay.up + relay.down;
  return { bytes, deploy: { following: total - idleRelay.up - idleRelay.down, total } };
}

export async function wholeBytes() {
  const state = makeState();
  const server = await new RMIServer({ port: 0, root: { get: (part) => state[part] }, compression: true }).start();
  const relay = await countingRelay(server.port);
  const { root } = await connect(relay.url, { compression: true });
  const bytes = {};
  for (const [name, edit] of Object.entries(EDITS)) {
    edit(state, (row) => row);
    relay.down = 0;
    expectEqual(await root.get(partFor(name)), state[partFor(name)]);
    bytes[name] = relay.down;
  }
  return bytes;
}

/** Colyseus's patches, without a socket. */
export function colyseus() {
  Encoder.BUFFER_SIZE = 4 << 20;
  const Row = schema(
    { id: t.number(), title: t.string(), status: t.string(), votes: t.number(), done: t.boolean() },
    "Row",
  );
  const State = schema({ rows: t.array(Row), text: t.string() }, "State");
  const make = (row) => new Row().assign(row);
  function start() {
    const plain = makeState();
    const state = new State().assign({ text: plain.text });
    for (const row of plain.rows) state.rows.push(make(row));
    const encoder = new Encoder(state);
    const decoder = new Decoder(new State());
    const encode = (bytes = encoder.encode()) => (encoder.discardChanges(), bytes);
    decoder.decode(encode(encoder.encodeAll()));
    return { plain, state, decoder, encode };
  }

  const bytes = {};
  for (const [name, edit] of Object.entries(EDITS)) {
    const { plain, state, decoder, encode } = start();
    edit(plain, (row) => row);
    edit(state, make);
    const patch = encode();
    decoder.decode(patch);
    bytes[name] = isDeepStrictEqual(decoder.state.toJSON(), plain) ? patch.length : "decodes wrongly";
  }

  // It tracks assignments, so fresh rows have to be copied into its own, field by field.
  const { state, encode } = start();
  const reads = freshReads();
  const times = Array.from({ length: 60 }, (_, round) => {
    const before = performance.now();
    reads[round % reads.length].forEach((row, index) => state.rows[index].assign(row));
    encode();
    return performance.now() - before;
  });
  return { bytes, cpu: median(times) };
}

/** Results that share no object and no string, as from a database. Each differs from the one before in one title. */
function freshReads() {
  return Array.from({ length: 8 }, (_, round) => {
    const rows = makeRows(ROWS);
    rows[2500].title = `Title ${round}`;
    return JSON.parse(JSON.stringify(rows));
  });
}

/** Serves one value in two ways: as a live value, and as a topic of events. `next` changes it. */
export async function serve(isLarge, compression) {
  const reads = isLarge ? freshReads() : [makeRows(20)];
  let round = 0;
  const read = () => reads[round % reads.length];
  const value = live(read);
  const topic = new Topic();
  const root = {
    value: () => value,
    subscribe: (listener) => topic.subscribe(listener),
    next(way) {
      round++;
      const title = isLarge ? read()[2500].title : (read()[10].title = `Title ${round}`);
      if (way === "live") value.refresh();
      else topic.publish(isLarge ? read() : [round, 1, true, [10, true, [3, false, title]]]);
    },
  };
  return (await new RMIServer({ port: 0, root, compression }).start()).port;
}

let audience;

export async function subscribeAll(port, count, compression) {
  audience = { left: 0, done() {} };
  const received = () => --audience.left === 0 && audience.done();
  for (let index = 0; index < count; index++) {
    const connection = await connect(`ws://127.0.0.1:${port}`, { compression });
    const store = follow(connection, () => connection.root.value());
    await when(store, ({ value }) => value);
    store.subscribe(({ error }) => {
      if (error) throw error;
      received();
    });
    await connection.root.subscribe(received);
    Object.assign(audience, { count, root: connection.root });
  }
}

/** Makes changes, each when all have received the one before, and returns the milliseconds for each. */
export async function change(way, rounds) {
  const before = performance.now();
  for (let round = 0; round < rounds; round++) {
    audience.left = audience.count;
    await Promise.all([new Promise((resolve) => (audience.done = resolve)), audience.root.next(way)]);
  }
  return (performance.now() - before) / rounds;
}

/** The median wall time and server CPU time of a change, for both ways in turns. */
async function timeChanges({ followers, compression = false, rounds, slices }) {
  const [server, client] = [forkChild(import.meta.url), forkChild(import.meta.url)];
  try {
    await client.ask("subscribeAll", await server.ask("serve", followers === 1, compression), followers, compression);
    const results = { live: [], topic: [] };
    for (let slice = -1; slice < slices; slice++) {
      for (const way of ["live", "topic"]) {
        const before = await server.ask("cpuTime");
        const wall = await client.ask("change", way, rounds);
        const cpu = ((await server.ask("cpuTime")) - before) / 1000 / rounds;
        if (slice >= 0) results[way].push({ wall, cpu });
      }
    }
    const medians = (list) => ({ wall: median(list.map(({ wall }) => wall)), cpu: median(list.map(({ cpu }) => cpu)) });
    return { live: medians(results.live), topic: medians(results.topic) };
  } finally {
    await Promise.all([server.stop(), client.stop()]);
  }
}

const ORDERS = {
  "one edited": (rows, round) => Object.assign(rows, { 7: { ...rows[7], title: `Title ${round}` } }),
  reversed: (rows) => rows.reverse(),
  shuffled(rows, round) {
    const random = randomFrom(round + 2);
    for (let index = rows.length - 1; index > 0; index--) {
      const other = Math.floor(random() * (index + 1));
      [rows[index], rows[other]] = [rows[other], rows[index]];
    }
    return rows;
  },
};

/** Milliseconds from a change of fresh rows until the follower has it, with both ends in this process. */
export async function timeToFollow(order, count, rounds) {
  let rows = makeRows(count);
  const value = live(() => rows);
  const [near, far] = memoryTransportPair();
  const [connection] = await Promise.all([connect(near), connect(far, { root: { value: () => value } })]);
  const store = follow(connection, () => connection.root.value());
  await when(store, (state) => state.value);
  const times = [];
  for (let round = 0; round < rounds; round++) {
    rows = JSON.parse(JSON.stringify(ORDERS[order](rows, round)));
    const earlier = store.state.value;
    const before = performance.now();
    value.refresh();
    await when(store, (state) => state.value !== earlier);
    times.push(performance.now() - before);
  }
  expectEqual(store.state.value, rows);
  await connection.closeWait();
  return median(times);
}

async function pageBytes() {
  const base = `export { connect, keep } from "../../dist/index.js";`;
  const sizes = [];
  for (const contents of [base, `${base} export { follow } from "../../dist/live/index.js";`]) {
    const stdin = { contents, resolveDir: import.meta.dirname };
    const { outputFiles } = await build({ stdin, bundle: true, minify: true, format: "esm", write: false });
    sizes.push(gzipSync(outputFiles[0].contents, { level: 9 }).length);
  }
  return sizes[1] - sizes[0];
}

async function inChild(use) {
  const child = forkChild(import.meta.url);
  try {
    return await use(child);
  } finally {
    await child.stop();
  }
}

export default async function run() {
  const rows = [];
  const targets = [];
  function judge(name, measured, against, unit, bounds) {
    for (const [level, limit] of Object.entries(bounds)) {
      const { bound, outcome } = verdict(measured / against, limit);
      targets.push([name, level, bound, `${formatNumber(against)} ${unit}`, formatRatio(measured / against), outcome]);
    }
  }

  const [ours, whole, theirs] = await Promise.all(
    ["liveBytes", "wholeBytes", "colyseus"].map((name) => inChild((child) => child.ask(name))),
  );
  for (const [name, { change, total }] of Object.entries(ours.bytes)) {
    rows.push([`${name}: bytes`, `${change} (${total})`, "", whole[name], theirs.bytes[name]]);
    if (partFor(name) === "text") judge(name, total, APPENDED.length + 100, "bytes", { must: { atMost: 1 } });
    else {
      judge(name, total, 150, "bytes", { must: { atMost: 1 } });
      judge(name, total, 50, "bytes", { aim: { atMost: 1 } });
    }
  }
  const deploy = "Following 5,000 unchanged rows again after a deploy";
  const wholeRows = whole["One row moved to the top"];
  rows.push([`${deploy}: bytes`, `${ours.deploy.following} (${formatNumber(ours.deploy.total)})`, "", wholeRows]);
  judge(deploy, ours.deploy.following, wholeRows, "bytes", { must: { atMost: 1 } });
  judge(deploy, ours.deploy.following, 1000, "bytes", { aim: { atMost: 1 } });

  const plain = await timeChanges({ followers: 1, rounds: 24, slices: 5 });
  const compressed = await timeChanges({ followers: 1, compression: true, rounds: 16, slices: 3 });
  const cpu = "Server's CPU for one change, with all 5,000 rows read afresh";
  rows.push([`${cpu}: ms`, plain.live.cpu, plain.topic.cpu, compressed.topic.cpu, theirs.cpu]);
  judge(cpu, plain.live.cpu, plain.topic.cpu, "ms", { must: { atMost: 1 }, aim: { atMost: 0.5 } });

  const many = await timeChanges({ followers: FOLLOWERS, rounds: 64, slices: 5 });
  const fanOut = "One change to 1,000 followers";
  rows.push([`${fanOut}: changes a second`, 1000 / many.live.wall, 1000 / many.topic.wall]);
  rows.push([`${fanOut}: server's CPU, ms`, many.live.cpu, many.topic.cpu]);
  const level = { must: { atLeast: 0.8 }, aim: { atLeast: 1 } };
  judge(`${fanOut}, all in one process`, 1000 / many.live.wall, 1000 / many.topic.wall, "a second", level);
  judge(`${fanOut}, by the server's CPU`, 1000 / many.live.cpu, 1000 / many.topic.cpu, "a second", level);

  await inChild(async (child) => {
    for (const order of Object.keys(ORDERS)) {
      const small = await child.ask("timeToFollow", order, ROWS, 21);
      const large = await child.ask("timeToFollow", order, 10 * ROWS, 7);
      rows.push([`5,000 and 50,000 rows, ${order}: ms`, `${formatNumber(small)} and ${formatNumber(large)}`]);
      judge(`Ten times the rows, ${order}`, large, small, "ms", { must: { atMost: 20 }, aim: { atMost: 12 } });
    }
  });

  const added = await pageBytes();
  rows.push(["`follow` in a page, beyond `keep`: gzipped bytes", added]);
  judge("`follow` in a page", added, 4000, "bytes", { must: { atMost: 1 } });

  return {
    title: "Live values",
    columns: ["", "`live`", "A `Topic`", "The whole value, compressed", "@colyseus/schema"],
    rows,
    targets,
    note:
      "Bytes are counted at the TCP socket, from the server to the client. In brackets are both directions, with the " +
      "confirmation that follows a lone change; the targets use those. A deploy's bytes are both directions, and in " +
      "brackets with the new socket and session. The `Topic` sends all 5,000 rows uncompressed, or to 1,000 followers an event of the change's size. " +
      "Each of those followers builds a new snapshot of 20 rows, while a subscriber does nothing with its event. " +
      "Colyseus's figures are its patch alone, without a socket; for CPU, the fresh rows are assigned to its own by position.",
  };
}
