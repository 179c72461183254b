// What it costs to run a task that does nothing, and whether that stays level as the queue grows.
import { runNatsServer } from "../../scripts/nats-server.mjs";
import { forkChild } from "../harness/child.mjs";
import { formatRatio, verdict } from "../harness/report.mjs";

const QUEUED = [1000, 10_000];
const ROUNDS = 3;
const TOKENS = 8;
const KINDS = {
  local: { computationTokens: 1 },
  "local, cache miss": { computationTokens: 1, cacheable: true },
  dispatched: { computationTokens: 1, remoteDispatchable: true },
};

let runner;
let tasks;
let nextInput = 0;

export async function start(servers, serves) {
  const { TaskRunner, defineTask } = await import("../../dist/node/tasks/index.js");
  const nats = servers ? await (await import("@nats-io/transport-node")).connect({ servers }) : undefined;
  const define = ([kind, configuration]) => [kind, defineTask(kind, configuration, ({ n }) => [n + 1, process.pid])];
  tasks = Object.fromEntries(Object.entries(KINDS).map(define));
  runner = new TaskRunner({ nats, tokens: TOKENS });
  if (serves) await runner.serve([tasks.dispatched]);
}

/** Microseconds for each task, over `total` tasks that are queued `queued` at a time. */
export async function measure(kind, queued, total) {
  const startedAt = performance.now();
  for (let left = total; left > 0; left -= queued) {
    const inputs = Array.from({ length: queued }, () => ({ n: nextInput++ }));
    const results = await Promise.all(inputs.map((input) => runner.run(tasks[kind], input)));
    results.forEach(([value, pid], index) => {
      if (value !== inputs[index].n + 1) throw new Error(`Wrong result from a ${kind} task`);
      if ((pid !== process.pid) !== (kind === "dispatched")) throw new Error(`A ${kind} task ran in the wrong place`);
    });
  }
  return (1000 * (performance.now() - startedAt)) / total;
}

async function measureKind(kind) {
  const broker = kind === "dispatched" ? await runNatsServer({ jetstream: true }) : undefined;
  const [caller, ...workers] = Array.from({ length: broker ? 2 : 1 }, () => forkChild(import.meta.url));
  try {
    for (const worker of workers) await worker.ask("start", broker.url, true);
    await caller.ask("start", broker?.url, false);
    await caller.ask("measure", kind, QUEUED[0], 3 * QUEUED[0]);
    const samples = QUEUED.map(() => []);
    for (let round = 0; round < ROUNDS; round++) {
      for (const [index, queued] of QUEUED.entries()) {
        samples[index].push(await caller.ask("measure", kind, queued, broker ? QUEUED[1] : 5 * QUEUED[1]));
      }
    }
    return samples.map((times) => times.sort((a, b) => a - b)[ROUNDS >> 1]);
  } finally {
    await Promise.all([caller, ...workers].map((child) => child.stop()));
    await broker?.stop();
  }
}

export default async function run() {
  const rows = [];
  const targets = [];
  for (const kind of Object.keys(KINDS)) {
    const [few, many] = await measureKind(kind);
    const { bound, outcome } = verdict(many / few, { atMost: 1.5 });
    rows.push([kind, few, many]);
    targets.push([`10,000 queued tasks, ${kind}`, "must", `time ${bound}`, "1,000", formatRatio(many / few), outcome]);
  }
  return {
    title: "The overhead of a task",
    columns: ["Task", ...QUEUED.map((queued) => `µs/task, ${queued.toLocaleString("en-US")} queued`)],
    rows,
    note: `Wall time over the number of tasks; the median of ${ROUNDS}. Dispatched tasks go to one worker process with ${TOKENS} tokens.`,
    targets,
  };
}
