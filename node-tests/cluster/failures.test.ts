import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "chai";
import { RMIIOFailureError } from "farcall";
import { defineTask } from "farcall/tasks";
import { BUCKET, STREAM } from "../fixtures/tasks/cluster.js";
import { PATIENCE, eventually, startNodes } from "../fixtures/tasks/nodes.js";
import { deferred, rejection } from "../support/waiting.js";

const heavy = { computationTokens: 1, remoteDispatchable: true };
const onWorker = { environment: { worker: true } };
const where = defineTask("where", heavy, (_: unknown, { environment }) => (environment.worker ? "worker" : "here"));
const range = (count: number) => Array.from({ length: count }, (_, n) => n);

describe("tasks on three nodes", function () {
  this.timeout(5 * PATIENCE);

  it("give all 200 results while each node in turn is killed and restarted", async () => {
    const cluster = await startNodes();
    // A task ends only when the test lets it, so each failure finds tasks running, queued and yet to be asked for.
    let allowed = 0;
    const ended = new Set<number>();
    let turn = deferred();
    const allow = (count: number) => {
      allowed = count;
      turn.resolve();
      turn = deferred();
    };
    const body = async (n: number, { environment, signal }) => {
      const aborted = once(signal, "abort");
      while (ended.size >= allowed && !signal.aborted) await Promise.race([turn.promise, aborted]);
      ended.add(n);
      return [n * n, environment.worker];
    };
    const tasks = [defineTask("plain", heavy, body), defineTask("cached", { ...heavy, cacheable: true }, body)];
    await Promise.all(range(6).map((n) => cluster.worker(n % 3, tasks, { ...onWorker, tokens: 2 })));
    const runners = await Promise.all(range(3).map((n) => cluster.runner(n)));
    const runs: Promise<unknown>[] = [];
    const start = (count: number) => {
      for (const n of range(count).map((index) => runs.length + index)) {
        runs.push(runners[n % 3].run(tasks[n % 2], n).catch((error) => (allow(Infinity), error)));
      }
    };
    const progress = (count: number) => {
      const target = ended.size + count;
      allow(Math.max(allowed, target));
      return eventually(() => ended.size >= target);
    };

    start(80);
    await progress(20);
    for (const node of cluster.nodes) {
      await cluster.whole(STREAM);
      const working = progress(30);
      start(20);
      await node.kill();
      start(20);
      await working;
      await node.restart();
      await progress(15);
    }
    allow(Infinity);
    expect(await Promise.all(runs)).to.eql(range(200).map((n) => [n * n, true]));
    expect((await cluster.info(BUCKET)).config.num_replicas).to.equal(3);
  });

  it("find their workers, and queue their tickets, while the queue's leaders are elected", async () => {
    const cluster = await startNodes();
    await cluster.worker(0, [where], onWorker);
    for (const leaderOf of [
      () => cluster.leaderOf(STREAM),
      async () => Number((await cluster.manager.consumers.list(STREAM).next())[0].cluster!.leader),
    ]) {
      await cluster.whole(STREAM);
      const victim = await leaderOf();
      const [old, fresh] = [await cluster.runner((victim + 1) % 3), await cluster.runner((victim + 2) % 3)];
      await old.run(where, 0);
      await cluster.nodes[victim].kill();
      const serving = cluster.worker((victim + 1) % 3, [defineTask("late", heavy, () => {})]);
      const [results] = await Promise.all([
        Promise.all(range(40).map((n) => [old, fresh][n % 2].run(where, n))),
        serving,
      ]);
      expect(results).to.eql(range(40).map(() => "worker"));
      await cluster.nodes[victim].restart();
    }
  });

  it("wait for a worker that is between two nodes, and run here once it has left", async () => {
    const cluster = await startNodes();
    const nats = await cluster.nodes[0].connect({ ignoreClusterUpdates: true, maxReconnectAttempts: -1 });
    const worker = await cluster.worker(0, [where], { ...onWorker, nats });
    const runner = await cluster.runner(1, { ackWait: PATIENCE });
    expect(await runner.run(where, 0)).to.equal("worker");
    await cluster.whole(STREAM);

    await cluster.nodes[0].kill();
    // It outlasts what the runner remembers of its workers.
    await sleep(1100);
    const result = runner.run(where, 1);
    await sleep(1000);
    await cluster.nodes[0].restart();
    expect(await result).to.equal("worker");

    await worker.close();
    expect(await (await cluster.runner(2)).run(where, 2)).to.equal("here");
  });

  it("give their results, computed again, while the bucket has no leader", async () => {
    const cluster = await startNodes();
    let computed = 0;
    const square = defineTask("square", { ...heavy, cacheable: true }, (n: number) => (computed++, n * n));
    // Of two replicas, the one that is left can win no election. Without direct reads, it answers none either.
    const subjects = ["$KV.farcall_results_default.>"];
    await eventually(() => cluster.manager.streams.add({ name: BUCKET, subjects, num_replicas: 2 }));
    const victim = await cluster.leaderOf(BUCKET);
    const survivor = (victim + 1) % 3;
    const options = { cache: { maxBytes: 0 } };
    await cluster.worker(survivor, [square], { ...onWorker, ...options });
    const old = await cluster.runner(survivor, options);
    for (const n of range(40)) await old.run(square, n);
    await cluster.whole(STREAM);
    await cluster.nodes[victim].kill();
    await cluster.worker(survivor, [square], { ...onWorker, ...options });
    const fresh = await cluster.runner(survivor, options);

    computed = 0;
    const results = await Promise.all(range(40).map((n) => [old, fresh][n % 2].run(square, n)));
    expect(results).to.eql(range(40).map((n) => n * n));
    expect(computed).to.be.at.least(40);
    expect(cluster.errors.map(({ message }) => message).join()).to.include("Cannot use the bucket");
  });

  it("fail, and do not run here, when the only replica of their queue stays away", async () => {
    const cluster = await startNodes();
    await cluster.worker(0, [where], { ...onWorker, replicas: 1 });
    const victim = await cluster.leaderOf(STREAM);
    const [old, fresh] = [await cluster.runner((victim + 1) % 3), await cluster.runner((victim + 2) % 3)];
    await old.run(where, 0);
    await cluster.nodes[victim].kill();
    const errors = await Promise.all(range(1000).map((n) => rejection([old, fresh][n % 2].run(where, n))));
    for (const error of errors) expect(error).to.be.instanceOf(RMIIOFailureError).and.include({ outcome: "not-run" });

    await cluster.nodes[victim].restart();
    expect(await Promise.all([old.run(where, 0), fresh.run(where, 0)])).to.eql(["worker", "worker"]);
  });
});
