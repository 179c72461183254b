// Serves with Bun.serve or Deno.serve, and calls itself. It prints what it has seen, as JSON.
import { AsyncLocalStorage } from "node:async_hooks";
import { currentCall, httpBatch, remote } from "farcall";
import { RMIHost } from "farcall/host";

const { Bun, Deno } = globalThis as any;
const who = () => currentCall()!.connection.identity;
const root = {
  who,
  account: () => remote({ who }),
  sleep: (milliseconds: number) => new Promise((resolve) => setTimeout(resolve, milliseconds, "slept")),
  async *count() {
    yield* [1, 2];
  },
};
// Without a heartbeat, nothing is written while a call runs.
const authenticate = (name, request) => name?.split(":")[0] ?? request.headers.get("x-user");
const host = new RMIHost({ root, httpJson: true, authenticate, heartbeat: { interval: Infinity } });
// Bun looks for idle connections every four seconds.
const server = Bun
  ? Bun.serve({ hostname: "127.0.0.1", port: 0, idleTimeout: 1, fetch: host.fetch, websocket: host.websocket })
  : Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, host.fetch);
const url = `http://127.0.0.1:${server.port ?? server.addr.port}`;

const post = async (method: string, body: string) =>
  (await fetch(`${url}/${method}`, { method: "POST", headers: { "content-type": "application/json" }, body })).text();

const users = new AsyncLocalStorage<string>();
function asEachUser(options: object) {
  const api = httpBatch<any>(url, { auth: async () => users.getStore(), ...options });
  const shared = Promise.resolve();
  const work = async () => (await shared, Promise.all([api.who(), api.account().who()]));
  return Promise.all(["ann", "bob"].map((name) => users.run(name, work)));
}

/** The users share a pending result, as they would through a cache. */
function withSharedArgument(options: object) {
  const api = httpBatch<any>(url, options);
  let config;
  const work = async () => (await Promise.resolve(), api.who((config ??= api.sleep(0))));
  return Promise.all(["ann", "bob"].map((name) => users.run(name, work)));
}

const addUser = (to, init) => (init.headers.set("x-user", users.getStore()), fetch(to, init));
let requests = 0;
const seen = {
  users: await asEachUser({}),
  withNonces: await asEachUser({ headers: () => ({ "x-request-id": `${++requests}` }) }),
  withOwnFetch: await asEachUser({
    auth: undefined,
    fetch: addUser,
  }),
  sharing: [
    await withSharedArgument({ fetch: addUser }),
    await withSharedArgument({ auth: () => `${users.getStore()}:${++requests}` }),
  ],
  stream: await post("count", ""),
  slow: Bun && (await Promise.all([httpBatch<any>(url).sleep(9000), post("sleep", "[9000]")])),
};
console.log(JSON.stringify(seen));
await host.closeWait();
await (Bun ? server.stop(true) : server.shutdown());
