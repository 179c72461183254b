// A pool against gRPC's round-robin over the same three replicas, and against one connection to one of them.
import { join } from "node:path";
import { promisify } from "node:util";
import { forkChild } from "../harness/child.mjs";
import { formatRatio, verdict } from "../harness/report.mjs";
import { makePayloads, matches } from "../payloads.mjs";

const POOL = "farcall pool";
const GRPC = "gRPC, round-robin";
const SINGLE = "farcall, one connection";
const SPREAD = "farcall, three connections in rotation";
const REPLICAS = 3;
const SLICE_MS = 250;

// The heavy load goes first: one call at a time makes too few to get either side compiled.
const LOADS = [
  { title: "256 small calls in flight", method: "add", inFlight: 256, warmUp: 2500 },
  { title: "One small call at a time", method: "add", inFlight: 1, warmUp: 750 },
  { title: "100 rows, one call at a time", method: "rows", inFlight: 1, warmUp: 1500, only: [POOL, GRPC] },
];

const payloads = makePayloads({ payload: "rows", size: 100 });
const api = { add: (a, b) => a + b, rows: (variant) => payloads[variant] };

async function loadGrpc() {
  const [{ default: grpc }, { loadSync }] = await Promise.all([import("@grpc/grpc-js"), import("@grpc/proto-loader")]);
  const definition = loadSync(join(import.meta.dirname, "pool.proto"), { defaults: true });
  return { grpc, Bench: grpc.loadPackageDefinition(definition).Bench };
}

/** Each replica serves both libraries, and returns their ports. */
export async function serve() {
  const { RMIServer } = await import("../../dist/node/server/index.js");
  const { grpc, Bench } = await loadGrpc();
  const server = new grpc.Server();
  server.addService(Bench.service, {
    add: ({ request }, reply) => reply(null, { sum: api.add(request.a, request.b) }),
    rows: ({ request }, reply) => reply(null, { rows: api.rows(request.variant) }),
  });
  return {
    grpc: await promisify(server.bindAsync.bind(server))("127.0.0.1:0", grpc.ServerCredentials.createInsecure()),
    farcall: (await new RMIServer({ root: api }).start()).url,
  };
}

async function connectTo(replicas) {
  const { connect } = await import("../../dist/node/index.js");
  return Promise.all(replicas.map(async ({ farcall }) => (await connect(farcall)).root));
}

const styles = {
  async [POOL](replicas) {
    const { connectPool } = await import("../../dist/node/pool/index.js");
    return (await connectPool(replicas.map(({ farcall }) => farcall))).root;
  },
  async [GRPC](replicas) {
    const { grpc, Bench } = await loadGrpc();
    const client = new Bench(
      `ipv4:${replicas.map((replica) => `127.0.0.1:${replica.grpc}`).join()}`,
      grpc.credentials.createInsecure(),
      {
        "grpc.service_config": JSON.stringify({ loadBalancingConfig: [{ round_robin: {} }] }),
        "grpc.enable_channelz": 0,
        "grpc.enable_http_proxy": 0,
      },
    );
    const call = (method, request, field) =>
      new Promise((resolve, reject) => {
        client[method](request, (error, reply) => (error ? reject(error) : resolve(reply[field])));
      });
    return { add: (a, b) => call("add", { a, b }, "sum"), rows: (variant) => call("rows", { variant }, "rows") };
  },
  [SINGLE]: async (replicas) => (await connectTo(replicas.slice(0, 1)))[0],
  async [SPREAD](replicas) {
    const roots = await connectTo(replicas);
    let next = 0;
    return { add: (a, b) => roots[next++ % roots.length].add(a, b) };
  },
};

let remote;

export async function open(style, replicas) {
  remote = await styles[style](replicas);
}

/** Keeps `inFlight` calls going for `duration` ms, and checks each. */
export async function runSlice(duration, { method, inFlight }) {
  let [count, running] = [0, true];
  async function lane() {
    do {
      const mine = count++;
      const variant = mine % payloads.length;
      const isRight =
        method === "add"
          ? (await remote.add(mine, 2)) === mine + 2
          : matches(await remote.rows(variant), payloads[variant], mine);
      if (!isRight) throw new Error(`Wrong result in call ${mine}`);
    } while (running);
  }
  setTimeout(() => (running = false), duration);
  const start = performance.now();
  await Promise.all(Array.from({ length: inFlight }, lane));
  return { count, rate: (1000 * count) / (performance.now() - start) };
}

function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

async function measureSlice(client, servers, load) {
  const cpuTimes = () => Promise.all([client, ...servers].map((child) => child.ask("cpuTime")));
  const before = await cpuTimes();
  const { count, rate } = await client.ask("runSlice", SLICE_MS, load);
  const used = (await cpuTimes()).map((time, index) => (time - before[index]) / count);
  return { rate, cpu: used.reduce((sum, time) => sum + time), clientCpu: used[0] };
}

/** Returns the medians of each client, by its style. The clients take turns. */
async function compare(clients, servers, load, slices) {
  const entrants = Object.entries(clients).filter(([style]) => load.only?.includes(style) ?? true);
  const samples = entrants.map(() => []);
  for (const [, client] of entrants) await client.ask("runSlice", load.warmUp, load);
  for (let round = 0; round < slices; round++) {
    for (const [index, [, client]] of entrants.entries())
      samples[index].push(await measureSlice(client, servers, load));
  }
  const medians = (list) =>
    Object.fromEntries(Object.keys(list[0]).map((key) => [key, median(list.map((one) => one[key]))]));
  return Object.fromEntries(entrants.map(([style], index) => [style, medians(samples[index])]));
}

export default async function run({ slices }) {
  const table = {
    title: "Calls to three replicas",
    columns: ["Load", "Client", "Calls/s", "CPU µs/call", "On client"],
    rows: [],
    targets: [],
    note:
      `The client and each replica are processes on loopback, without TLS. Slices are ${SLICE_MS} ms. ` +
      "CPU is the client plus all replicas. gRPC is @grpc/grpc-js with @grpc/proto-loader, and with channelz off.",
  };
  const judge = ({ title }, metric, rival, ratio, limit) => {
    const { bound, outcome } = verdict(ratio, limit);
    table.targets.push([`${title}, in a pool`, "must", `${metric} ${bound}`, rival, formatRatio(ratio), outcome]);
  };
  const servers = Array.from({ length: REPLICAS }, () => forkChild(import.meta.url));
  const clients = Object.fromEntries(Object.keys(styles).map((style) => [style, forkChild(import.meta.url)]));
  try {
    const replicas = await Promise.all(servers.map((server) => server.ask("serve")));
    for (const [style, client] of Object.entries(clients)) await client.ask("open", style, replicas);
    for (const load of LOADS) {
      const results = await compare(clients, servers, load, slices);
      for (const [style, { rate, cpu, clientCpu }] of Object.entries(results))
        table.rows.push([load.title, style, rate, cpu, clientCpu]);
      judge(load, "rate", GRPC, results[POOL].rate / results[GRPC].rate, { atLeast: 1 });
      if (load.inFlight === 1 && results[SINGLE])
        judge(load, "CPU", SINGLE, results[POOL].cpu / results[SINGLE].cpu, { atMost: 1.15 });
    }
    return table;
  } finally {
    await Promise.all([...servers, ...Object.values(clients)].map((child) => child.stop()));
  }
}
