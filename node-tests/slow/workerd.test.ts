import { readFileSync } from "node:fs";
import { expect } from "chai";
import { httpBatch } from "farcall";
import { Api } from "../runtimes/api.js";
import { startClient, startServer } from "../support/connections.js";
import { until } from "../support/waiting.js";
import { OLDEST_DATE, startWorker } from "../support/workerd.js";

const CALLS = 600_000;

/** Of the whole process, which is more than a hosted Worker is charged for. Only Linux tells. */
function expectPeakBelow128MB(pid: number) {
  if (process.platform !== "linux") return;
  const megabytes = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))![1]) / 1024;
  console.log(`      workerd's peak: ${Math.round(megabytes)} MB`);
  expect(megabytes).to.be.below(128);
}

describe("in workerd, with no gc() to call", function () {
  this.timeout(900_000);

  it("a Durable Object is handed 600,000 callbacks, and drops them", async () => {
    const { url, pid } = await startWorker(undefined, []);
    const client = await startClient(`${url}/room`, { reconnect: false });
    for (let done = 0; done < CALLS; done += 100) {
      await Promise.all(Array.from({ length: 100 }, () => client.root.drop(() => {})));
    }
    expect(client.statistics.exports).to.be.below(CALLS / 10);
    expectPeakBelow128MB(pid);
  });

  it("a Worker fetches 600,000 objects, and drops them", async () => {
    const [{ ask, pid }, server] = await Promise.all([startWorker(undefined, []), startServer({ root: new Api() })]);
    expect(await ask("dropProxies", [server.url, CALLS])).to.equal(1);
    expect(server.statistics.calls).to.equal(CALLS + 1);
    expectPeakBelow128MB(pid);
  });

  it("a Worker lets go of a batch whose request was cancelled without a word", async () => {
    const { url } = await startWorker(OLDEST_DATE);
    const totals = () => httpBatch<any>(`${url}/worker`).totals();
    const alone = (await totals()).heldBytes;
    const stop = new AbortController();
    const fetchUntilStopped = (to: string, init: RequestInit) => fetch(to, { ...init, signal: stop.signal });
    void httpBatch<any>(`${url}/worker`, { auth: "slow", fetch: fetchUntilStopped }).same(1);
    await until(async () => (await totals()).heldBytes > alone);
    stop.abort();
    await until(
      async () => (await totals()).heldBytes <= alone,
      () => new Promise((wake) => setTimeout(wake, 200)),
    );
  });
});
