// Calls over plain HTTP: each library's own batching client on Node's fetch, and its own adapter on node:http. The JSON row
// uses fetch alone, as a caller without the library would.
import { once } from "node:events";
import { createServer } from "node:http";
import { labelOf } from "../contenders/index.mjs";
import { forkChild } from "../harness/child.mjs";
import { formatRatio } from "../harness/report.mjs";

export const contenders = ["farcall", "capnweb", "trpc", "orpc"];

/** Each has a client of its own, and waits for one operation before it starts the next. */
const USERS = 16;
const SLICE_MILLISECONDS = 400;
const WARM_UP_SLICES = 5;

const userOf = (token) => ({ id: token + 1 });
const profileOf = (id) => ({ name: `user ${id}`, teams: [id, id + 1] });
const greetingFor = (name) => `Hello, ${name}`;
const methods = { user: userOf, profile: profileOf, greet: greetingFor };
const TEN = Array.from({ length: 10 }, (_, index) => index);

/** The operations for a library that pipelines. `start` gives the root for one batch. */
const pipelined = (start) => ({
  single: async (n) => start().profile(n),
  independent(n) {
    const api = start();
    return Promise.all(TEN.map((index) => api.profile(n + index)));
  },
  async dependent(n) {
    const api = start();
    return api.greet(api.profile(api.user(n).id).name);
  },
});

async function postJson(url, body) {
  const request = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify(body) };
  return (await fetch(url, request)).json();
}

const libraries = {
  farcall: {
    async serve(httpServer) {
      const { RMIServer } = await import("../../dist/node/server/index.js");
      await new RMIServer({ httpServer, path: "/rpc", httpBatch: true, httpJson: true, root: methods }).start();
    },
    async connect(url) {
      const api = (await import("../../dist/node/index.js")).httpBatch(url);
      return { ...pipelined(() => api), json: (n) => postJson(`${url}/profile`, [n]) };
    },
  },
  capnweb: {
    async serve(httpServer) {
      const { RpcTarget, nodeHttpBatchRpcResponse } = await import("capnweb");
      class Api extends RpcTarget {}
      Object.assign(Api.prototype, methods);
      const api = new Api();
      httpServer.on("request", (request, response) => void nodeHttpBatchRpcResponse(request, response, api));
    },
    async connect(url) {
      const { newHttpBatchRpcSession } = await import("capnweb");
      return pipelined(() => newHttpBatchRpcSession(url));
    },
  },
  trpc: {
    async serve(httpServer) {
      const trpc = (await import("@trpc/server")).initTRPC.create();
      const { createHTTPHandler } = await import("@trpc/server/adapters/standalone");
      const toQuery = (method) => trpc.procedure.input((input) => input).query(({ input }) => method(input));
      const queries = Object.entries(methods).map(([name, method]) => [name, toQuery(method)]);
      httpServer.on(
        "request",
        createHTTPHandler({
          router: trpc.router(Object.fromEntries(queries)),
          basePath: "/rpc/",
          allowMethodOverride: true,
        }),
      );
    },
    async connect(url) {
      const { createTRPCClient, httpBatchLink } = await import("@trpc/client");
      const api = createTRPCClient({ links: [httpBatchLink({ url })] });
      return {
        single: (n) => api.profile.query(n),
        independent: (n) => Promise.all(TEN.map((index) => api.profile.query(n + index))),
        dependent: async (n) => api.greet.query((await api.profile.query((await api.user.query(n)).id)).name),
        json: async (n) => (await postJson(`${url}/profile`, n)).result.data,
      };
    },
  },
  orpc: {
    async serve(httpServer) {
      const { os } = await import("@orpc/server");
      const { RPCHandler } = await import("@orpc/server/node");
      const { BatchHandlerPlugin } = await import("@orpc/server/plugins");
      const procedures = Object.entries(methods).map(([name, method]) => [
        name,
        os.handler(({ input }) => method(input)),
      ]);
      const handler = new RPCHandler(Object.fromEntries(procedures), { plugins: [new BatchHandlerPlugin()] });
      httpServer.on("request", (request, response) => void handler.handle(request, response, { prefix: "/rpc" }));
    },
    async connect(url) {
      const { createORPCClient } = await import("@orpc/client");
      const { RPCLink } = await import("@orpc/client/fetch");
      const { BatchLinkPlugin } = await import("@orpc/client/plugins");
      const batching = new BatchLinkPlugin({ mode: "buffered", groups: [{ condition: () => true, context: {} }] });
      const api = createORPCClient(new RPCLink({ url, plugins: [batching] }));
      return {
        single: (n) => api.profile(n),
        independent: (n) => Promise.all(TEN.map((index) => api.profile(n + index))),
        dependent: async (n) => api.greet((await api.profile((await api.user(n)).id)).name),
        json: async (n) => (await postJson(`${url}/profile`, { json: n })).json,
      };
    },
  },
};

const operations = {
  single: { title: "One call", expected: profileOf },
  independent: { title: "Ten calls", expected: (n) => TEN.map((index) => profileOf(n + index)) },
  dependent: { title: "Three dependent calls", expected: (n) => greetingFor(profileOf(userOf(n).id).name) },
  json: { title: "One call in plain JSON", expected: profileOf, without: "capnweb" },
};

// In the server's process.

const served = { requests: 0, sockets: [] };

export async function serve(contender) {
  const httpServer = createServer({ keepAliveTimeout: 600_000 }).on("connection", (socket) =>
    served.sockets.push(socket),
  );
  await libraries[contender].serve(httpServer);
  const emit = httpServer.emit.bind(httpServer);
  httpServer.emit = (event, ...args) => (event === "request" && served.requests++, emit(event, ...args));
  await once(httpServer.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${httpServer.address().port}/rpc`;
}

export function totals() {
  const { user, system } = process.cpuUsage();
  const bytes = served.sockets.reduce((sum, socket) => sum + socket.bytesRead + socket.bytesWritten, 0);
  return { requests: served.requests, bytes, cpu: user + system };
}

// In the client's process.

let users;

export async function connect(contender, url) {
  users = await Promise.all(Array.from({ length: USERS }, () => libraries[contender].connect(url)));
}

export async function slice(operation) {
  const start = performance.now();
  let count = 0;
  const work = async (user) => {
    while (performance.now() - start < SLICE_MILLISECONDS) {
      const n = count++;
      const result = JSON.stringify(await user[operation](n));
      if (result !== JSON.stringify(operations[operation].expected(n))) throw new Error(`A wrong result: ${result}`);
    }
  };
  await Promise.all(users.map(work));
  return { count, rate: (1000 * count) / (performance.now() - start) };
}

// In the driver's.

/** The contenders take turns. */
async function measure(pairs, operation, slices) {
  for (const { client } of pairs) for (let n = 0; n < WARM_UP_SLICES; n++) await client.ask("slice", operation);
  const before = await Promise.all(pairs.map(({ server }) => server.ask("totals")));
  const samples = pairs.map(() => []);
  for (let n = 0; n < slices; n++) {
    for (const [index, { client }] of pairs.entries()) samples[index].push(await client.ask("slice", operation));
  }
  return Promise.all(
    pairs.map(async ({ contender, server }, index) => {
      const after = await server.ask("totals");
      const count = samples[index].reduce((sum, sample) => sum + sample.count, 0);
      const rate = samples[index].map((sample) => sample.rate).sort((a, b) => a - b)[slices >> 1];
      const each = ["requests", "cpu", "bytes"].map((key) => (after[key] - before[index][key]) / count);
      return { contender, rate, each };
    }),
  );
}

export default async function run({ contenders: chosen, slices }) {
  const pairs = chosen.map((contender) => ({
    contender,
    server: forkChild(import.meta.url),
    client: forkChild(import.meta.url),
  }));
  const rows = [];
  try {
    for (const { contender, server, client } of pairs) {
      await client.ask("connect", contender, await server.ask("serve", contender));
    }
    for (const [operation, { title, without }] of Object.entries(operations)) {
      const results = await measure(
        pairs.filter(({ contender }) => contender !== without),
        operation,
        slices,
      );
      const best = Math.max(...results.filter(({ contender }) => contender !== "farcall").map(({ rate }) => rate));
      for (const { contender, rate, each } of results) {
        rows.push([title, labelOf(contender), rate, best > 0 ? formatRatio(rate / best) : "", ...each]);
      }
    }
  } finally {
    await Promise.all(pairs.flatMap(({ server, client }) => [server.stop(), client.stop()]));
  }
  return {
    title: `Calls over HTTP, from ${USERS} users at once`,
    columns: ["Operation", "Library", "Operations/s", "To best peer", "Requests", "Server CPU µs", "Bytes"],
    rows,
    note: "The last three are for one operation, and the bytes include HTTP's headers. tRPC's client sends its queries as GETs.",
  };
}
