import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { afterTest } from "./clean-up.js";

/** The binary itself. The package's command is a wrapper unless its install script has run. */
const binary: string = createRequire(import.meta.url)("workerd").default;

/** The first with WeakRef. Later ones have some of Node's globals, and give a socket's messages as blobs. */
export const OLDEST_DATE = "2025-05-05";
const NEWEST_DATE = "2026-12-01";

/** It may reach loopback only. */
const configuration = (date: string, flags: string[]) => `using Workerd = import "/workerd/workerd.capnp";
const config :Workerd.Config = (
  v8Flags = ${JSON.stringify(flags)},
  sockets = [(name = "http", address = "127.0.0.1:0", http = (), service = "main")],
  services = [
    (name = "internet", network = (allow = ["127.0.0.0/8"])),
    (name = "main", worker = (
      modules = [(name = "worker.js", esModule = embed "worker.js")],
      compatibilityDate = "${date}",
      durableObjectNamespaces = [(className = "Room", uniqueKey = "room")],
      durableObjectStorage = (inMemory = void),
      bindings = [(name = "ROOMS", durableObjectNamespace = "Room")],
    )),
  ],
);`;

/** Bundles fixtures/hosts/worker.ts as Wrangler does, and runs it until the test ends. */
export async function startWorker(date = NEWEST_DATE, v8Flags = ["--expose-gc"]) {
  const folder = mkdtempSync(join(tmpdir(), "farcall-workerd-"));
  afterTest(() => rmSync(folder, { recursive: true }));
  await build({
    entryPoints: [fileURLToPath(new URL("../fixtures/hosts/worker.ts", import.meta.url))],
    outfile: join(folder, "worker.js"),
    conditions: ["workerd", "worker", "browser"],
    target: "es2022",
    format: "esm",
    bundle: true,
  });
  writeFileSync(join(folder, "config.capnp"), configuration(date, v8Flags));
  const child = spawn(binary, ["serve", join(folder, "config.capnp"), "--control-fd=3"], {
    stdio: ["ignore", "pipe", "pipe", "pipe"],
  });
  let output = "";
  for (const stream of [child.stdout!, child.stderr!]) stream.on("data", (text) => (output += text));
  const exited = once(child, "close");
  afterTest(() => (child.kill("SIGKILL"), exited));
  const failed = exited.then(() => Promise.reject(new Error(`workerd has ended:\n${output}`)));
  const [event] = await Promise.race([once(child.stdio[3]!, "data"), failed]);
  const { port } = JSON.parse(event) as { port: number };
  const url = `http://127.0.0.1:${port}`;
  /** Has the Worker do one of the things that it does as a client. */
  const ask = async (action: string, input: unknown = null): Promise<any> =>
    (await fetch(`${url}/client/${action}`, { method: "POST", body: JSON.stringify(input) })).json();
  return { port, url, ask, pid: child.pid!, output: () => output };
}
