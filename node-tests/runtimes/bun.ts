import { RMIHost } from "farcall/host";
import { Api, serverOptions } from "./api.js";

declare const Bun: any;

const host = new RMIHost({ ...serverOptions, root: () => new Api() });
const server = Bun.serve({ hostname: "127.0.0.1", port: 0, fetch: host.fetch, websocket: host.websocket });
console.log(`ws://127.0.0.1:${server.port}/rpc`);
process.stdin.on("end", () => void host.closeWait().then(() => server.stop(true))).resume();
