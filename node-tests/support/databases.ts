// Real PostgreSQL and Redis servers on loopback, each with its own folder, which stop after the test.
import { execFile, spawn, type SpawnOptions } from "node:child_process";
import { once } from "node:events";
import { chownSync, existsSync, mkdtempSync, readdirSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import pg from "pg";
import { createClient } from "redis";
import { findOrInstall } from "../../scripts/system-package.mjs";
import { afterTest } from "./clean-up.js";
import { reservePort } from "./nats.js";
import { deferred } from "./waiting.js";

const DEBIAN_POSTGRES = "/usr/lib/postgresql";
const NOBODY = 65_534;

/** The folder of `postgres` and `initdb`. Debian keeps them off the PATH, where it has only `pg_ctlcluster`. */
function findPostgres() {
  const commands = ["postgres", "pg_ctlcluster"];
  const found = findOrInstall({ commands, setting: "POSTGRES_PATH", aptPackage: "postgresql" });
  if (!found.endsWith("pg_ctlcluster")) return dirname(realpathSync(found));
  const folders = readdirSync(DEBIAN_POSTGRES).map((version) => join(DEBIAN_POSTGRES, version, "bin"));
  return folders.findLast((folder) => existsSync(join(folder, "postgres")))!;
}

function temporaryFolder(name: string) {
  const folder = mkdtempSync(join(tmpdir(), `farcall-${name}-`));
  afterTest(() => rmSync(folder, { recursive: true }));
  return folder;
}

/** Runs a server until `stop`, and again after `start`. It is ready when it prints a line that matches. */
async function supervise(
  program: string,
  args: string[],
  options: SpawnOptions,
  ready: RegExp,
  signal: NodeJS.Signals,
) {
  let stop = async () => {};
  async function start() {
    const child = spawn(program, args, options);
    const exited = once(child, "exit");
    const started = deferred();
    let output = "";
    for (const stream of [child.stdout!, child.stderr!]) {
      stream.on("data", (text) => ready.test((output = output.slice(-2000) + text)) && started.resolve());
    }
    exited.then(() => started.reject(new Error(`${program} ended:\n${output}`)), started.reject);
    stop = async () => {
      child.kill(signal);
      await exited;
    };
    await started.promise;
  }
  afterTest(() => stop());
  await start();
  return { start, stop: () => stop() };
}

export async function startPostgres() {
  const bin = findPostgres();
  const folder = temporaryFolder("postgres");
  // PostgreSQL refuses to run as root.
  const user = process.getuid?.() === 0 ? { uid: NOBODY, gid: NOBODY } : {};
  if (user.uid) chownSync(folder, NOBODY, NOBODY);
  const options = { ...user, cwd: folder };
  const setUp = ["--pgdata=.", "--username=farcall", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"];
  await promisify(execFile)(join(bin, "initdb"), setUp, options);
  const port = await reservePort();
  const args = ["-D", folder, "-h", "127.0.0.1", "-p", `${port}`, "-k", "", "-F"];
  const server = await supervise(join(bin, "postgres"), args, options, /ready to accept connections/, "SIGINT");
  const urlAt = (at: number) => `postgres://farcall@127.0.0.1:${at}/postgres`;
  return {
    ...server,
    port,
    url: urlAt(port),
    /** A pool that ends after the test. */
    async connect(at = port, settings: pg.PoolConfig = {}) {
      const pool = new pg.Pool({ connectionString: urlAt(at), ...settings }).on("error", () => {});
      afterTest(() => pool.ending || pool.end());
      return pool;
    },
  };
}

export async function startRedis() {
  const program = findOrInstall({ commands: ["redis-server"], setting: "REDIS_PATH", aptPackage: "redis-server" });
  const port = await reservePort();
  const args = ["--bind", "127.0.0.1", "--port", `${port}`, "--save", "", "--dir", temporaryFolder("redis")];
  const server = await supervise(program, args, {}, /Ready to accept connections/, "SIGKILL");
  return {
    ...server,
    port,
    /** A connected client that closes after the test. */
    async connect(at = port, settings: object = {}) {
      const client = createClient({ url: `redis://127.0.0.1:${at}`, ...settings }).on("error", () => {});
      afterTest(() => client.isOpen && client.destroy());
      return client.connect();
    },
  };
}
