import { RMIServer } from "farcall/server";
import { Api, serverOptions } from "./api.js";

const server = await new RMIServer({ ...serverOptions, root: () => new Api() }).start();
console.log(server.url);
process.stdin.on("end", () => server.close()).resume();
