// Runs a real nats-server on loopback, for the tests, the demos and the benchmarks.
import { spawn } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { findOrInstall } from "./system-package.mjs";

const ANY_PORT = -1;
const KEPT_LOG = 100_000;

/** The path of nats-server, which is installed first if it is missing. */
export function findNatsServer() {
  return findOrInstall({ commands: ["nats-server"], setting: "NATS_SERVER_PATH", aptPackage: "nats-server" });
}

/** Resolves to what the server has logged, once it is ready. */
function untilReady(child, clustered) {
  const signs = ["Server is ready", ...(clustered ? ["Listening for route connections"] : [])];
  return new Promise((resolve, reject) => {
    let log = "";
    const lines = createInterface({ input: child.stderr });
    lines.on("line", (line) => {
      log += `${line}\n`;
      if (!signs.every((sign) => log.includes(sign))) return;
      lines.removeAllListeners("line");
      resolve(log);
    });
    child.on("error", reject);
    child.on("close", (code) => reject(new Error(`nats-server ended with ${code}:\n${log}`)));
  });
}

/**
 * Starts a server, and resolves when it accepts clients. It is killed when this process exits.
 *
 * @param {object} [options]
 * @param {number} [options.port] Default: a free one.
 * @param {boolean | string} [options.jetstream] Its store is a temporary folder, which outlives `kill` and `restart`.
 *   Text gives more settings for it.
 * @param {number} [options.maxPayload] In bytes. Default: the server's 1 MiB.
 * @param {number[]} [options.routes] Makes it a node of a cluster, joined to the nodes with these `clusterPort`s.
 * @param {number} [options.clusterPort] Default: a free one.
 * @param {string} [options.config] More lines for its configuration file.
 */
export async function runNatsServer({
  port = ANY_PORT,
  jetstream = false,
  maxPayload,
  routes,
  clusterPort = ANY_PORT,
  config = "",
} = {}) {
  const program = findNatsServer();
  const folder = mkdtempSync(join(tmpdir(), "farcall-nats-"));
  const file = join(folder, "nats.conf");
  let child;
  let exited;
  let logged = "";

  async function start() {
    const peers = JSON.stringify(routes?.map((route) => `nats://127.0.0.1:${route}`));
    const lines = [
      `host: "127.0.0.1", port: ${port}`,
      jetstream && `jetstream { store_dir: ${JSON.stringify(folder)}\n${jetstream === true ? "" : jetstream} }`,
      maxPayload && `max_payload: ${maxPayload}`,
      routes && `cluster { name: farcall, host: "127.0.0.1", port: ${clusterPort}, routes: ${peers} }`,
      config,
    ];
    writeFileSync(file, `${lines.filter(Boolean).join("\n")}\n`);
    child = spawn(program, ["--config", file], { stdio: ["ignore", "ignore", "pipe"] });
    child.stderr.on("data", (text) => (logged = (logged + text).slice(-KEPT_LOG)));
    exited = new Promise((resolve) => child.on("close", resolve));
    const log = await untilReady(child, routes !== undefined);
    port = Number(/client connections on \S+:(\d+)/.exec(log)[1]);
    if (routes) clusterPort = Number(/route connections on \S+:(\d+)/.exec(log)[1]);
  }

  async function kill() {
    child.kill("SIGKILL");
    await exited;
  }

  function discard() {
    process.off("exit", discard);
    child?.kill("SIGKILL");
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  }

  process.on("exit", discard);
  try {
    await start();
  } catch (error) {
    discard();
    throw error;
  }
  return {
    port,
    clusterPort,
    url: `nats://127.0.0.1:${port}`,
    /** The end of what it has logged. */
    log: () => logged,
    /** Ends it without a word to its clients. */
    kill,
    /** Kills it if it runs, and starts it again on the same ports. */
    restart: () => kill().then(start),
    /** Kills it for good, and removes its files. */
    stop: () => kill().then(discard),
  };
}
