import { RMIHost } from "farcall/host";
import { Hono } from "hono";
import { Api, serverOptions } from "./api.js";

const { Bun, Deno } = globalThis as any;

const host = new RMIHost({ ...serverOptions, path: undefined, root: () => new Api() });
const app = new Hono().all("/rpc", (c) => host.fetch(c.req.raw, c.env));

const address = { hostname: "127.0.0.1", port: 0 };
const server = Bun
  ? Bun.serve({ ...address, fetch: app.fetch, websocket: host.websocket })
  : Deno.serve({ ...address, onListen() {} }, app.fetch);
console.log(`ws://127.0.0.1:${server.port ?? server.addr.port}/rpc`);
process.stdin.on("end", () => void host.closeWait().then(() => (Bun ? server.stop(true) : server.shutdown()))).resume();
