import { expect } from "chai";
import { defineTask } from "farcall/tasks";
import { STREAM, startCluster } from "../fixtures/tasks/cluster.js";
import { PATIENCE, eventually, startNodes } from "../fixtures/tasks/nodes.js";
import { measure } from "../fixtures/tasks/tasks.js";
import { startProcess } from "../support/processes.js";
import { released } from "../support/release.js";
import { deferred } from "../support/waiting.js";

const MiB = 2 ** 20;
const heavy = { computationTokens: 1, remoteDispatchable: true };
const range = (count: number) => Array.from({ length: count }, (_, n) => n);

describe("tasks under load", function () {
  this.timeout(3 * PATIENCE);

  for (const maker of ["this version", "the release"]) {
    it(`keep 520 workers busy on a queue that ${maker} made`, async () => {
      const cluster = await startCluster({ ackWait: 60_000 });
      const all = deferred();
      let started = 0;
      const task = defineTask("meet", heavy, (n: number) => {
        if (++started === 520) all.resolve();
        return all.promise.then(() => n);
      });
      if (maker === "the release") {
        await using old = new released.tasks.TaskRunner({ nats: cluster.nats });
        await old.serve([released.tasks.defineTask("meet", heavy, () => {})]);
      }
      for (const _ of range(520)) await cluster.worker([task]);
      const waiting = async () => (await cluster.manager.consumers.list(STREAM).next())[0].num_waiting;
      await eventually(async () => (await waiting()) >= (maker === "the release" ? 512 : 520));
      const runner = await cluster.runner();
      expect(await Promise.all(range(520).map((n) => runner.run(task, n)))).to.eql(range(520));
      expect(cluster.errors).to.eql([]);
    });
  }

  it("finish when the broker cuts their worker off as a slow consumer", async () => {
    const cluster = await startNodes({ config: 'max_pending: 4MB, write_deadline: "2s"' });
    const options = { tokens: 12, environment: { worker: true } };
    const module = new URL("../fixtures/tasks/runner.ts", import.meta.url);
    const worker = startProcess(module, ["worker", cluster.nodes[0].url, JSON.stringify(options)]);
    await worker.line();
    const [asked, stopped] = [deferred(), deferred()];
    let starts = 0;
    const fetch = async () => {
      if (++starts === 12) asked.resolve();
      await stopped.promise;
      return new Uint8Array(3 * MiB);
    };
    // Each has a session of its own, so together they send more than the broker will hold.
    const runners = await Promise.all(range(12).map((n) => cluster.runner(n % 3)));
    const results = Promise.all(runners.map((runner) => runner.run(measure, fetch)));
    await asked.promise;
    worker.child.kill("SIGSTOP");
    stopped.resolve();
    await eventually(() => /Slow Consumer/.test(cluster.nodes[0].log()));
    worker.child.kill("SIGCONT");
    expect(await results).to.eql(range(12).map(() => [3 * MiB, worker.child.pid]));
  });

  it("read many large results at once without being cut off", async () => {
    const cluster = await startCluster({ cache: { maxBytes: 0 } }, { config: 'write_deadline: "120s"' });
    let made = 0;
    const task = defineTask("large", { cacheable: true }, (n: number) => (made++, new Uint8Array(1_040_000).fill(n)));
    const runner = await cluster.runner();
    for (const n of range(150)) await runner.run(task, n);
    const results = Promise.all(range(150).map(async (n) => (await runner.run(task, n))[0]));
    // A task that computes keeps this process from reading, until the requests that have left are past their time-out.
    await new Promise(setImmediate);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 6000);
    expect(await results).to.eql(range(150));
    expect([made, cluster.errors, /Slow Consumer/.test(cluster.server.log())]).to.eql([150, [], false]);
  });
});
