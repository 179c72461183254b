import { createHash } from "node:crypto";
import { Kvm } from "@nats-io/kv";
import { expect } from "chai";
import { RMIConfigurationError, RMIIOFailureError, RMITransferError, RemoteObject } from "farcall";
import { TaskEnvironmentSelectionFailedError, TaskRunner, defineTask } from "farcall/tasks";
import { STREAM, startCluster } from "../fixtures/tasks/cluster.js";
import { callBack, square } from "../fixtures/tasks/tasks.js";
import { afterTest } from "../support/clean-up.js";
import { startNats } from "../support/nats.js";
import { deferred, rejection, until } from "../support/waiting.js";

const heavy = { computationTokens: 1, remoteDispatchable: true };
const where = (fields: object = {}) => defineTask("where", { ...heavy, ...fields }, (_, c) => c.environment.name);
const named = (name: string) => ({ environment: { name } });

describe("dispatched tasks", () => {
  it("run where each field says", async () => {
    const cluster = await startCluster();
    const runner = await cluster.runner(named("here"));
    expect(await runner.run(where()), "with no worker").to.equal("here");
    await cluster.worker([where()], named("a"));
    await cluster.worker([where()], named("b"));
    await cluster.worker([where()], { ...named("c"), namespace: "other" });
    const is = (wanted) => (environment) => environment.name === wanted;
    const run = (fields) => runner.run(where(fields));

    expect(await run({})).to.be.oneOf(["a", "b"]);
    expect(await run({ remoteDispatchable: false })).to.equal("here");
    expect(await run({ prefersLocalEnvironment: true })).to.equal("here");
    expect(await run({ prefersLocalEnvironment: true, environmentSelector: is("b") })).to.equal("b");
    expect(await run({ environmentSelector: is("a") })).to.equal("a");
    expect(await run({ environmentSelector: is("here") })).to.equal("here");
    expect(await run({ environmentSelector: "local" })).to.equal("here");
    expect(await run({ version: 2 })).to.equal("here");
    const error = await rejection(run({ environmentSelector: is("c") }));
    expect(error).to.be.instanceOf(TaskEnvironmentSelectionFailedError);
    expect(error.offered.map(({ name }) => name)).to.have.members(["here", "a", "b"]);
    expect(error.message).to.include('{"name":"a"}').and.include('{"name":"b"}');
    await until(async () => (await cluster.tickets()) === 0);
    expect(cluster.errors).to.eql([]);
  });

  it("use every worker's tokens and no more, and run once though several environments suit", async () => {
    const cluster = await startCluster();
    const busy = { a: 0, b: 0 };
    const peak = { a: 0, b: 0 };
    const full = deferred();
    const runs: number[] = [];
    const tasks = [1, 2].map((tokens) =>
      defineTask(`t${tokens}`, { ...heavy, computationTokens: tokens }, async (n: number, { environment }) => {
        const name = environment.name as "a" | "b";
        runs.push(n);
        peak[name] = Math.max(peak[name], (busy[name] += tokens));
        if (busy.a + busy.b === 5) full.resolve();
        await full.promise.then(() => cluster.nats.flush());
        busy[name] -= tokens;
        return n;
      }),
    );
    await cluster.worker(tasks, { ...named("a"), tokens: 2, ackWait: 600 });
    await cluster.worker(tasks, { ...named("b"), tokens: 3, ackWait: 600 });
    const runner = await cluster.runner();
    const numbers = Array.from({ length: 100 }, (_, n) => n);
    const results = numbers.map(
      async (n) => (n > 20 && (await full.promise), runner.run(tasks[n > 20 ? n % 2 : 0], n)),
    );
    expect(await Promise.all(results)).to.eql(numbers);
    expect(runs).to.have.members(numbers);
    expect(peak).to.eql({ a: 2, b: 3 });
  });

  it("reach back for objects, streams and callbacks, and may return references", async () => {
    class Files extends RemoteObject {
      async *read(path: string) {
        yield* path.split("/");
      }
    }
    const task = defineTask("join", heavy, async ({ files, progress }: any) => {
      let text = "";
      for await (const part of await files.read("a/b/c")) await progress((text += part));
      return { text, shout: () => text.toUpperCase() };
    });
    const cluster = await startCluster();
    await cluster.worker([task]);
    const seen: string[] = [];
    const result: any = await (await cluster.runner()).run(task, { files: new Files(), progress: (t) => seen.push(t) });
    expect([result.text, seen]).to.eql(["abc", ["a", "ab", "abc"]]);
    expect(await result.shout()).to.equal("ABC");
  });

  it("are not tried again after their own error, even one that looks like a lost worker", async () => {
    const cluster = await startCluster();
    await cluster.worker([callBack]);
    const runner = await cluster.runner();
    const lookalike = new RMIIOFailureError("bad", { outcome: "ran" });
    for (const thrown of [Object.assign(new RangeError("bad"), { line: 3 }), lookalike]) {
      let runs = 0;
      const error = await rejection(runner.run(callBack, () => (runs++, Promise.reject(thrown))));
      expect(error)
        .to.be.instanceOf(thrown.constructor)
        .and.include(Object.assign({ message: "bad" }, thrown));
      await until(async () => (await cluster.tickets()) === 0);
      expect(runs).to.equal(1);
    }
  });

  it("fail clearly when the input or the result cannot travel", async () => {
    const task = defineTask("weak", heavy, (_input: unknown) => new WeakMap());
    const cluster = await startCluster();
    await cluster.worker([task]);
    const runner = await cluster.runner();
    expect(await rejection(runner.run(task, new WeakSet())))
      .to.be.instanceOf(RMITransferError)
      .and.include({ outcome: "not-run" });
    const error = await rejection(runner.run(task, 1));
    expect(error).to.be.instanceOf(RMITransferError).and.include({ outcome: "ran" });
    expect(error.message).to.match(/^The task "weak" failed: /);
  });

  it("hear of an abort while they run, and never start after one", async () => {
    const signals: AbortSignal[] = [];
    const task = defineTask("wait", heavy, (waits: boolean, { signal }) => {
      signals.push(signal);
      return waits ? new Promise((resolve) => signal.addEventListener("abort", resolve)) : "done";
    });
    const cluster = await startCluster();
    await cluster.worker([task]);
    const runner = await cluster.runner();
    const controller = new AbortController();
    const errors = Promise.all([1, 2, 3].map(() => rejection(runner.run(task, true, controller))));
    await until(async () => signals.length === 1 && (await cluster.tickets()) === 3);
    controller.abort("stop");
    expect(await errors).to.eql(["stop", "stop", "stop"]);
    expect(await runner.run(task, false)).to.equal("done");
    expect(signals.map(({ aborted }) => aborted)).to.eql([true, false]);
    await until(async () => (await cluster.tickets()) === 0);
  });

  it("can be served by the runner that asks for them, even while it closes", async () => {
    const cluster = await startCluster();
    const runner = await cluster.worker([square]);
    const results = Promise.all([2, 2, 3].map((n) => runner.run(square, n)));
    await runner.close();
    expect((await results).map((result) => result.square)).to.eql([4, 4, 9]);
    expect((await cluster.manager.streams.info(STREAM)).state.last_seq).to.equal(2);
  });

  it("finish on a worker that closes, and those that it leaves run here", async () => {
    const end = deferred();
    let started = false;
    const task = defineTask(
      "t",
      heavy,
      (_, { environment }) => ((started = true), end.promise.then(() => environment)),
    );
    const cluster = await startCluster({ ackWait: 500 });
    const worker = await cluster.worker([task], named("worker"));
    const runner = await cluster.runner(named("here"));
    const results = Promise.all([runner.run(task), runner.run(task)]);
    await until(async () => started && (await cluster.tickets()) === 2);
    const closed = worker.close();
    end.resolve();
    await closed;
    expect((await results).map(({ name }) => name)).to.eql(["worker", "here"]);
  });

  it("pass over malformed tickets, and keep any name out of the subjects", async () => {
    const task = defineTask("a.* > \r\n\ud800", heavy, (_, { environment }) => environment.name);
    const cluster = await startCluster();
    await cluster.worker([task], named("worker"));
    const [{ config }] = await cluster.manager.consumers.list(STREAM).next();
    const id = "0".repeat(32);
    const bad = ["", "null", { version: 2, coordinator: id, run: id }, { version: 1, coordinator: "*", run: id }];
    for (const ticket of bad) {
      await cluster.nats.request(config.filter_subject!, typeof ticket === "string" ? ticket : JSON.stringify(ticket));
    }
    expect(await (await cluster.runner()).run(task)).to.equal("worker");
    await until(async () => (await cluster.tickets()) === 0);
    expect(cluster.errors.map(({ code }) => code)).to.eql(bad.map(() => "RMI_PROTOCOL"));
  });

  it("are refused by serve unless they are dispatchable and new to it", async () => {
    const worker = await (await startCluster()).worker([where()]);
    for (const task of [where({ remoteDispatchable: false, version: 2 }), where()]) {
      expect(await rejection(worker.serve([task]))).to.be.instanceOf(RMIConfigurationError);
    }
  });

  it("are refused by serve unless they come in a list", async () => {
    const worker = await (await startCluster()).runner();
    const error = await rejection(worker.serve(where() as never));
    expect(error).to.be.instanceOf(RMIConfigurationError);
    expect(error.message).to.include("a list of tasks, such as [task]");
  });

  it("are not left on offer by a serve that close overtakes", async () => {
    const cluster = await startCluster();
    const worker = await cluster.runner();
    await Promise.all([worker.serve([where()]), worker.close()]);
    const [{ name }] = await cluster.manager.consumers.list(STREAM).next();
    const error = await rejection(cluster.nats.request(`farcall.tasks.default.workers.${name}`));
    expect(error.message).to.include("no responders");
  });

  it("cannot be served on a closed connection, and leave no rejection unhandled", async () => {
    const nats = await (await startNats({ jetstream: true })).connect();
    await using runner = new TaskRunner({ nats });
    await runner.serve([where()]);
    await nats.close();
    await new Promise(setImmediate);
    const unhandled: unknown[] = [];
    const note = (error: unknown) => unhandled.push(error);
    process.on("unhandledRejection", note);
    afterTest(() => process.off("unhandledRejection", note));
    const cacheable = defineTask("t", { remoteDispatchable: true, cacheable: true }, () => 1);
    expect((await rejection(runner.serve([cacheable]))).message).to.include("Cannot serve");
    await new Promise(setImmediate);
    expect(unhandled).to.eql([]);
  });

  it("fail clearly on a server without JetStream, where a local task only loses the shared cache", async () => {
    const errors: any[] = [];
    await using runner = new TaskRunner({ nats: await (await startNats()).connect(), onError: (e) => errors.push(e) });
    expect((await rejection(runner.run(where()))).message).to.match(/jetstream is not enabled/i);
    expect((await rejection(runner.serve([where()]))).message).to.match(/jetstream is not enabled/i);
    expect(await runner.run(defineTask("t", { cacheable: true }, () => "ran"))).to.equal("ran");
    expect(errors).to.have.length(1);
  });
});

describe("the shared task cache", () => {
  it("gives a second runner the result of a worker process that has gone", async () => {
    const cluster = await startCluster();
    const [worker] = await cluster.workerProcesses(1);
    const first = await (await cluster.runner()).run(square, 7);
    await worker.kill();
    expect(await (await cluster.runner()).run(square, 7)).to.eql(first);
  });

  it("keys a result by the environment in which it was made", async () => {
    const cluster = await startCluster();
    const old = await cluster.worker([square], named("compiler 1"));
    const first = await (await cluster.runner(named("a"))).run(square, 7);
    const reader = defineTask("reader", { short: true }, (n: number, { run }) => run(square, n));
    expect(await (await cluster.runner(named("b"))).run(reader, 7)).to.eql(first);
    await old.close();
    await cluster.worker([square], named("compiler 2"));
    expect(await (await cluster.runner(named("a"))).run(square, 7)).to.not.eql(first);
  });

  it("takes a damaged entry for a miss, and mends it", async () => {
    const cluster = await startCluster();
    let runs = 0;
    const task = defineTask("t", { cacheable: true }, (n: number) => (runs++, `result ${n}`));
    const runAnew = async (n: number) => (await cluster.runner()).run(task, n);
    await runAnew(1);
    const bucket = await new Kvm(cluster.nats).open("farcall_results_default");
    const [key] = Object.keys(
      (await cluster.manager.streams.info("KV_farcall_results_default", { subjects_filter: ">" })).state.subjects!,
    ).map((subject) => subject.split(".").slice(2).join("."));
    const good = Buffer.from((await bucket.get(key))!.value);
    const entry = (name: string, body: Uint8Array, version = 1) =>
      Buffer.concat([Uint8Array.of(version), createHash("sha256").update(name).update(body).digest(), body]);
    const body = good.subarray(33);
    expect(good, "the documented format").to.eql(entry(key, body));

    const damaged = [
      Buffer.alloc(0),
      good.subarray(0, -1),
      Buffer.from(good.toString("latin1").replace("result 1", "result 2"), "latin1"),
      entry(key, body, 2),
      entry("another key", body),
      entry(key, Uint8Array.of(0xff)),
    ];
    for (const [index, bytes] of damaged.entries()) {
      await bucket.put(key, bytes);
      expect([await runAnew(1), await runAnew(1), runs]).to.eql(["result 1", "result 1", index + 2]);
    }
  });

  it("keeps a result above the broker's max_payload in memory only", async () => {
    const cluster = await startCluster();
    let runs = 0;
    const task = defineTask("t", { ...heavy, cacheable: true }, () => new Uint8Array(3_000_000).fill(++runs));
    await cluster.worker([task], { cache: { maxBytes: 0 } });
    const [first, second] = [await cluster.runner(), await cluster.runner()];
    const results = [await first.run(task), await first.run(task), await second.run(task)];
    expect(results.map((bytes) => bytes[2_999_999])).to.eql([1, 1, 2]);
    expect(cluster.errors).to.eql([]);
  });
});
