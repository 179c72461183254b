// What an idle connection costs the server.
import { peers } from "../contenders/index.mjs";
import { startPair } from "../harness/pair.mjs";
import { contenderRows, judge } from "../harness/report.mjs";

const CONNECTIONS = 10_000;
// Opened before the first reading, so that loading and compiling code is not charged to the others.
const WARM_UP_CONNECTIONS = 200;

export const contenders = ["farcall", ...peers, "ws"];

const targets = ["live", "resident"].flatMap((metric) => [
  { level: "must", metric, versus: "socket.io", below: 1 },
  { level: "aim", metric, versus: "ws", atMost: 1.5 },
]);

/** With an `operation`, each connection runs that once. */
export async function measureMemory(contender, count = CONNECTIONS, workload = {}) {
  const pair = await startPair(
    contender,
    { ...workload, connections: WARM_UP_CONNECTIONS },
    { serverFlags: ["--expose-gc"] },
  );
  try {
    if (workload.operation) await pair.client.ask("useEach", workload);
    const before = await pair.server.ask("memory");
    await pair.client.ask("open", contender, pair.url, count, workload.options);
    if (workload.operation) await pair.client.ask("useEach", workload);
    const after = await pair.server.ask("memory");
    const { accepted, open } = await pair.server.ask("socketCounts");
    const expected = WARM_UP_CONNECTIONS + count;
    if (accepted !== expected || open !== expected) {
      throw new Error(`Expected ${expected} connections, but ${accepted} were made and ${open} are open`);
    }
    return {
      live: (after.live - before.live) / count,
      resident: (after.resident - before.resident) / count,
    };
  } finally {
    await pair.stop();
  }
}

export default async function run({ contenders: chosen }) {
  const results = [];
  for (const contender of chosen) {
    results.push({ contender, ...(await measureMemory(contender).catch((error) => ({ error }))) });
  }
  const title = "Server memory for each of 10,000 idle connections";
  return {
    title,
    columns: ["Library", "Live bytes", "Resident bytes"],
    rows: contenderRows(results, ({ live, resident }) => [live, resident]),
    note: "Each connection has made one call. Live bytes are the heap and its buffers after a full collection; resident bytes are the growth of the whole process. Neither holds the kernel's socket buffers.",
    targets: judge(title, targets, results),
    failures: results.filter(({ error }) => error),
  };
}
