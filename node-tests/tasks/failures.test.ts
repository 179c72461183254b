import { expect } from "chai";
import { RMIIOFailureError } from "farcall";
import { TaskRunner, defineTask } from "farcall/tasks";
import { STREAM, startCluster } from "../fixtures/tasks/cluster.js";
import { block, callBack, crash } from "../fixtures/tasks/tasks.js";
import { afterTest } from "../support/clean-up.js";
import { deferred, rejection, until } from "../support/waiting.js";

const ackWait = 500;

async function consumerOf(cluster) {
  const consumers = await cluster.manager.consumers.list(STREAM).next();
  return consumers.find(({ delivered }) => delivered.consumer_seq > 0);
}

/** A worker in this process whose only token is taken, so that other tickets stay in the queue until `free`. */
async function occupiedWorker(cluster) {
  const [started, end] = [deferred(), deferred()];
  const inputs: unknown[] = [];
  const counting = defineTask(callBack.name, callBack.configuration, (input: any, context) => {
    inputs.push(input);
    return callBack.body(input, context);
  });
  await cluster.worker([counting]);
  const runner = await cluster.runner();
  const result = runner.run(callBack, () => (started.resolve(), end.promise));
  afterTest(end.resolve);
  await started.promise;
  return { runner, inputs, free: () => (end.resolve(), result) };
}

describe("tasks, when a worker fails", () => {
  it("finish on another when one is killed, with one result", async () => {
    const cluster = await startCluster({ ackWait });
    const workers = await cluster.workerProcesses(2);
    const pids: number[] = [];
    const runner = await cluster.runner();
    const result = await runner.run(callBack, async (pid) => {
      if (pids.push(pid) === 1) await workers.find(({ child }) => child.pid === pid)!.kill();
      return pid;
    });
    await until(async () => (await cluster.tickets()) === 0);
    expect(pids).to.have.members(workers.map(({ child }) => child.pid));
    expect(result).to.equal(pids[1]);
  });

  it("wait for no longer than maxSilence on one that freezes", async () => {
    const cluster = await startCluster({ ackWait });
    const [{ child }] = await cluster.workerProcesses(1);
    const runner = await cluster.runner({ maxSilence: 4 * ackWait });
    const frozen = deferred();
    const running = rejection(runner.run(callBack, () => frozen.resolve(child.kill("SIGSTOP"))));
    await frozen.promise;
    expect(await runner.run(callBack, (pid) => pid), "a run that it never started").to.equal(process.pid);
    expect((await running).message).to.include("no other is left");
  });

  it("do not run twice when they outlast ackWait, whether they wait or block their process", async () => {
    const cluster = await startCluster({ ackWait });
    await cluster.workerProcesses(2);
    const runner = await cluster.runner();
    const pids: number[] = [];
    const started = (pid: number) => pids.push(pid);
    const pid = await runner.run(block, { milliseconds: 5 * ackWait, started });
    expect(pids).to.eql([pid]);
    expect((await consumerOf(cluster)).delivered.consumer_seq, "deliveries").to.be.above(1);

    await runner.run(callBack, (second) => new Promise((resolve) => setTimeout(resolve, 3 * ackWait, started(second))));
    await until(async () => (await cluster.tickets()) === 0);
    expect(pids).to.have.length(2);
  });

  it("wait for a worker that blocks, instead of taking it for gone", async () => {
    const cluster = await startCluster({ ackWait });
    const [{ child }] = await cluster.workerProcesses(1);
    const started = deferred();
    const first = (await cluster.runner()).run(block, { milliseconds: 4 * ackWait, started: started.resolve });
    await started.promise;
    const second = (await cluster.runner()).run(callBack, (pid) => pid);
    expect(await Promise.all([first, second])).to.eql([child.pid, child.pid]);
  });

  it("fail after maxAttempts if they kill their workers, and never run here instead", async () => {
    const cluster = await startCluster({ ackWait });
    const workers = await cluster.workerProcesses(3);
    const harmless = defineTask(crash.name, crash.configuration, () => "ran here");
    const runner = await cluster.runner({ maxAttempts: 2 });
    const error = await rejection(runner.run(harmless));
    expect(error).to.be.instanceOf(RMIIOFailureError).and.include({ outcome: "unknown" });
    expect(error.message).to.include("maxAttempts (2)");
    await until(async () => (await cluster.tickets()) === 0);
    const alive = workers.filter(({ child }) => child.signalCode === null);
    expect(alive.map(({ child }) => child.pid)).to.eql([await runner.run(callBack, (pid) => pid)]);

    expect((await rejection(runner.run(harmless))).message).to.include("no other is left");
  });
});

describe("tasks, when a coordinator fails", () => {
  it("are dropped from the queue if it dies", async () => {
    const cluster = await startCluster({ ackWait });
    const worker = await occupiedWorker(cluster);
    const coordinator = cluster.coordinatorProcess();
    await until(async () => (await cluster.tickets()) === 11);
    await coordinator.kill();
    await worker.free();
    await until(async () => (await cluster.tickets()) === 0);
    expect(worker.inputs).to.have.length(1);
  });

  it("are aborted if it dies while they run", async () => {
    const cluster = await startCluster({ ackWait });
    const signals: AbortSignal[] = [];
    const waiting = defineTask(callBack.name, callBack.configuration, (_, { signal }) => {
      signals.push(signal);
      return new Promise((resolve) => signal.addEventListener("abort", resolve));
    });
    await cluster.worker([waiting]);
    const coordinator = cluster.coordinatorProcess();
    await until(() => signals.length === 1);
    await coordinator.kill();
    await until(async () => (await cluster.tickets()) === 0);
    expect(signals.map(({ aborted }) => aborted)).to.eql([true]);
  });

  it("hold nobody up while it is suspended, and run once when it wakes", async () => {
    const cluster = await startCluster({ ackWait });
    const worker = await occupiedWorker(cluster);
    const coordinator = cluster.coordinatorProcess();
    await until(async () => (await cluster.tickets()) === 11);
    coordinator.child.kill("SIGSTOP");
    await worker.free();
    expect(await worker.runner.run(callBack, () => "behind them")).to.equal("behind them");
    coordinator.child.kill("SIGCONT");
    expect(await coordinator.line()).to.equal("0123456789");
    expect(await coordinator.exited, coordinator.stderr()).to.equal(0);
    expect(worker.inputs).to.have.length(12);
  });
});

describe("tasks, when the broker fails", () => {
  it("go on after a restart, each running once", async () => {
    const cluster = await startCluster({ ackWait: 8000 });
    const worker = await occupiedWorker(cluster);
    const results = Promise.all([0, 1, 2].map((n) => worker.runner.run(callBack, () => n)));
    await until(async () => (await cluster.tickets()) === 4);
    await cluster.server.restart();
    await worker.free();
    expect(await results).to.eql([0, 1, 2]);
    expect(worker.inputs).to.have.length(4);
  });

  it("are queued again if the stream is lost", async () => {
    const cluster = await startCluster({ ackWait: 1500 });
    const worker = await occupiedWorker(cluster);
    const results = Promise.all([0, 1, 2].map((n) => worker.runner.run(callBack, () => n)));
    await until(async () => (await cluster.tickets()) === 4);
    await cluster.manager.streams.delete(STREAM);
    await worker.free();
    expect(await results).to.eql([0, 1, 2]);
    expect(worker.inputs, "runs on the worker").to.have.length(4);
  });

  it("are queued again if the stream keeps a ticket that will not be delivered", async () => {
    const cluster = await startCluster({ ackWait });
    // Without the retention of a work queue, it keeps what is acknowledged, as a replica that missed that does.
    await cluster.manager.streams.add({ name: STREAM, subjects: ["farcall.tasks.default.tickets.*"] });
    const worker = await occupiedWorker(cluster);
    const result = worker.runner.run(callBack, () => "ran");
    await until(async () => (await cluster.tickets()) === 2);
    const consumer = await cluster.manager.jetstream().consumers.get(STREAM, (await consumerOf(cluster)).name);
    for (let taken = false; !taken;) {
      const message = await consumer.next();
      taken = message?.seq === 2 && (await message.ackAck());
    }
    await worker.free();
    expect(await result).to.equal("ran");
  });

  it("do not hold `close` up if they are aborted while it is down", async function () {
    // The search for workers would go on for 30 s.
    this.timeout(20_000);
    const cluster = await startCluster();
    const runner = await cluster.runner();
    await runner.run(callBack, () => {});
    await cluster.server.kill();
    const controller = new AbortController();
    const error = rejection(runner.run(callBack, () => {}, { signal: controller.signal }));
    controller.abort();
    expect(await error).to.equal(controller.signal.reason);
    await runner.close();
  });

  it("do not have `close` wait for a `serve` that keeps trying while it is down", async function () {
    // The trying would go on for 30 s.
    this.timeout(20_000);
    const cluster = await startCluster();
    const worker = await cluster.runner();
    await cluster.server.kill();
    const error = rejection(worker.serve([callBack]));
    await worker.close();
    expect(await error).to.be.instanceOf(RMIIOFailureError);
  });

  it("fail when their runner's connection to it is closed", async () => {
    const cluster = await startCluster();
    const worker = await occupiedWorker(cluster);
    const nats = await cluster.server.connect();
    await using runner = new TaskRunner({ nats });
    const error = rejection(runner.run(callBack, () => {}));
    await until(async () => (await cluster.tickets()) === 2);
    await nats.close();
    expect(await error)
      .to.be.instanceOf(RMIIOFailureError)
      .and.include({ outcome: "not-run" });
    await worker.free();
  });
});
