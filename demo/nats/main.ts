// `npm run demo:nats` runs this. It only starts the parts: read instance.ts, gateway.ts and page/main.ts first.
import { fork, type ChildProcess } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { runNatsServer } from "../../scripts/nats-server.mjs";
import { servePage } from "./site.js";

for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit());
const children = new Set<ChildProcess>();
process.on("exit", () => children.forEach((child) => child.kill("SIGKILL")));
const broker = await runNatsServer();

/** Runs a module of this folder in a process of its own, until that sends the message that it is ready. */
async function start(module: string, name: string, ended: () => void): Promise<string> {
  const child = fork(join(import.meta.dirname, module), [broker.url, name]).on("exit", giveUp);
  children.add(child.on("exit", () => children.delete(child)));
  const [message] = (await once(child, "message")) as [string];
  child.off("exit", giveUp).on("exit", ended);
  return message;
}

function giveUp(): void {
  console.error("A part of the demo has ended, so the rest stops too.");
  process.exit(1);
}

let instances = 0;

/** Replaces an instance that ends, as an orchestrator would. */
function startInstance(): Promise<string> {
  return start("instance.ts", `instance ${++instances}`, () => void startInstance());
}

await Promise.all([startInstance(), startInstance()]);
const gateways = await Promise.all(["gateway A", "gateway B"].map((name) => start("gateway.ts", name, giveUp)));
console.log(`The NATS demo is at ${await servePage(gateways)} (Ctrl+C stops it)`);
