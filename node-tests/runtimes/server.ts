import { RMIServer } from "farcall/server";
import { Api } from "./api.js";

const server = await new RMIServer({
  root: () => new Api(),
  path: "/rpc",
  closeTimeout: 1000,
  authenticate(credentials) {
    if (credentials === "wrong") throw new Error("not you");
  },
}).start();
console.log(server.url);
process.stdin.on("end", () => server.close()).resume();
