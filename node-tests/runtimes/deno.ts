import { RMIHost } from "farcall/host";
import { Api, serverOptions } from "./api.js";

declare const Deno: any;

const host = new RMIHost({ ...serverOptions, root: () => new Api() });
const onListen = ({ port }) => console.log(`ws://127.0.0.1:${port}/rpc`);
const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen }, host.fetch);
process.stdin.on("end", () => void host.closeWait().then(() => server.shutdown())).resume();
