// `npm run demo:tasks -- [folder] [output folder]` compresses each file of a folder on two worker processes.
import { fork, type ChildProcess } from "node:child_process";
import { mkdtemp } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { connect } from "@nats-io/transport-node";
import { TaskRunner } from "farcall/tasks";
import { runNatsServer } from "../../scripts/nats-server.mjs";
import { compress } from "./compress.js";
import { DiskFiles, sizesIn } from "./disk-files.js";

const BAR_WIDTH = 40;

function startWorker(url: string): Promise<ChildProcess> {
  const child = fork(join(import.meta.dirname, "worker.ts"), [url]);
  return new Promise((resolve, reject) => {
    child.on("message", () => resolve(child)).on("exit", () => reject(new Error("A worker did not start")));
  });
}

/** Gives the function that adds to the bar. A terminal redraws one line; a log gets a line for each tenth. */
function progressBar(total: number): (bytes: number) => void {
  const { isTTY } = process.stdout;
  const steps = isTTY ? 100 : 10;
  let done = 0;
  let shown = -1;
  return (bytes) => {
    done += bytes;
    const step = done >= total ? steps : Math.floor((steps * done) / total);
    if (step === shown || shown === steps) return;
    shown = step;
    const bar = "#".repeat((BAR_WIDTH * step) / steps).padEnd(BAR_WIDTH, ".");
    process.stdout.write(`[${bar}] ${(100 * step) / steps}%${isTTY && step < steps ? "\r" : "\n"}`);
  };
}

for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit(1));
const source = process.argv[2] ?? join(import.meta.dirname, "../../src");
const sizes = await sizesIn(source).catch((error: Error) => {
  console.error(`Cannot read the folder: ${error.message}`);
  process.exit(1);
});
const target = process.argv[3] ?? (await mkdtemp(join(tmpdir(), "farcall-compressed-")));
const total = [...sizes.values()].reduce((sum, size) => sum + size, 0);

const broker = await runNatsServer({ jetstream: true });
const workers = await Promise.all([startWorker(broker.url), startWorker(broker.url)]);
const nats = await connect({ servers: broker.url });
const runner = new TaskRunner({ nats });

const files = new DiskFiles(source, target, sizes.keys());
const advance = progressBar(total);
advance(0);
const results = await Promise.all(
  Array.from(sizes.keys(), (path) => {
    let counted = 0;
    const progress = (bytesRead: number): void => {
      advance(bytesRead - counted);
      counted = bytesRead;
    };
    return runner.run(compress, { files, path, progress });
  }),
);

for (const [index, { pid }] of workers.entries()) {
  console.log(`Worker ${index + 1} compressed ${results.filter(({ worker }) => worker === pid).length} files`);
}
console.log(`${total} bytes became ${results.reduce((sum, { size }) => sum + size, 0)}, in ${target}`);

await runner.close();
await nats.close();
for (const worker of workers) worker.kill();
await broker.stop();
