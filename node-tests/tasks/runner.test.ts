import { availableParallelism } from "node:os";
import { setImmediate } from "node:timers/promises";
import { getEventListeners } from "node:events";
import { expect } from "chai";
import fc from "fast-check";
import { RMIConfigurationError, RMIResourceUnavailableError, connect, memoryTransportPair } from "farcall";
import {
  TaskEnvironmentSelectionFailedError,
  TaskInvocationConfiguration,
  TaskRunner,
  defineTask,
} from "farcall/tasks";
import { afterTest } from "../support/clean-up.js";
import { startProcess } from "../support/processes.js";
import { deferred, rejection, until } from "../support/waiting.js";

const { DEFAULT, SHORT } = TaskInvocationConfiguration;

async function turns(count = 5) {
  while (count-- > 0) await setImmediate();
}

/** Runs that say when they start, and end when they are told to. */
function stage(runner: TaskRunner) {
  const started: string[] = [];
  const start = (name: string, configuration: object, signal?: AbortSignal) => {
    const end = deferred();
    const task = defineTask(name, configuration, () => (started.push(name), end.promise));
    return { result: runner.run(task, undefined, { signal }), end: end.resolve };
  };
  return { started, start };
}

describe("TaskInvocationConfiguration", () => {
  it("is an immutable value", () => {
    const heavy = DEFAULT.with({ computationTokens: 2, cacheable: true });
    expect(heavy).to.include({ computationTokens: 2, cacheable: true, short: false }).and.be.frozen;
    expect(DEFAULT.computationTokens).to.equal(0);
    expect(heavy.equals({ cacheable: true, computationTokens: 2 })).to.equal(true);
    expect(heavy.equals(DEFAULT)).to.equal(false);
    expect(heavy.with({ computationTokens: -3, cacheable: undefined }).equals(DEFAULT)).to.equal(true);
    expect(SHORT.equals({ short: true })).to.equal(true);
  });

  it("refuses what contradicts itself, and what is mistyped", () => {
    const wrong = [
      { short: true, computationTokens: 1 },
      { short: true, remoteDispatchable: true },
      { short: true, innerTasksComputational: true },
      { cachable: true },
      { cacheable: 1 },
      { computationTokens: 1.5 },
      { computationTokens: NaN },
      { environmentSelector: "linux" },
      { version: {} },
      null,
    ];
    for (const fields of wrong) {
      expect(() => defineTask("t", fields as never, () => {}), JSON.stringify(fields)).to.throw(RMIConfigurationError);
    }
    expect(() => SHORT.with({ computationTokens: 1 })).to.throw(/short/);
  });

  it("travels by value, and its selector still decides at the far end", async () => {
    const [near, far] = memoryTransportPair();
    const root = {
      echo: (configuration) => configuration,
      runOn: (os, configuration) =>
        new TaskRunner({ environment: { os } }).run(defineTask("t", configuration, () => configuration.version)),
    };
    const [connection] = await Promise.all([connect<any>(near), connect(far, { root })]);
    afterTest(() => connection.closeWait());
    const sent = SHORT.with({ version: "7", environmentSelector: ({ os }) => os === "linux" });
    const back = await connection.root.echo(sent);
    expect(back).to.be.instanceOf(TaskInvocationConfiguration).and.be.frozen.and.not.equal(sent);
    expect(back.equals(sent)).to.equal(true);
    expect(await connection.root.runOn("linux", sent)).to.equal("7");
    const error = await rejection(connection.root.runOn("plan9", sent));
    expect(error)
      .to.be.instanceOf(TaskEnvironmentSelectionFailedError)
      .and.deep.include({ offered: [{ os: "plan9" }] });
  });
});

describe("TaskRunner", () => {
  it("gives a task's result, or its error", async () => {
    const runner = new TaskRunner();
    const divide = defineTask("divide", { computationTokens: 1 }, (n: bigint) => 12n / n);
    expect(await runner.run(divide, 4n)).to.equal(3n);
    expect(await rejection(runner.run(divide, 0n))).to.be.instanceOf(RangeError);
  });

  it("refuses bad options and bad tasks", async () => {
    const wrong = [
      { tokens: 0 },
      { tokens: 1.5 },
      { environment: { since: new Date() } },
      { environment: [] },
      { environment: { text: "x".repeat(5000) } },
      { cache: { maxBytes: -1 } },
      { nats: "nats://127.0.0.1" },
      { namespace: "a.>" },
      { ackWait: 0 },
      { maxSilence: Infinity },
      { maxAttempts: 0 },
    ];
    for (const options of wrong) expect(() => new TaskRunner(options as never)).to.throw(RMIConfigurationError);
    expect(await rejection(new TaskRunner().run("name" as never))).to.be.instanceOf(RMIConfigurationError);
    expect((await rejection(new TaskRunner().serve([]))).message).to.include("nats option");
  });

  it("needs no NATS package until it is given nats, and then names those that are missing", async () => {
    const child = startProcess(new URL("../fixtures/tasks/without-nats.ts", import.meta.url));
    expect(await child.line()).to.equal("ran");
    expect(await child.line()).to.include("npm install @nats-io/jetstream @nats-io/kv");
    expect(await child.exited).to.equal(0);
  });

  it("lets runs and what they start finish when it closes, and refuses new ones", async () => {
    const runner = new TaskRunner();
    const end = deferred();
    const last = defineTask("last", {}, () => "done");
    let closed = false;
    const result = runner.run(defineTask("first", {}, (_, { run }) => end.promise.then(() => run(last, undefined))));
    const closing = runner.close().then(() => (closed = true));
    expect(await rejection(runner.run(last))).to.be.instanceOf(RMIResourceUnavailableError);
    await turns();
    expect(closed).to.equal(false);
    end.resolve();
    await closing;
    expect(await result).to.equal("done");
  });

  describe("tokens", () => {
    it("number as many as there are cores", async () => {
      const { started, start } = stage(new TaskRunner());
      for (let left = availableParallelism() + 2; left > 0; left--) start("t", { computationTokens: 1 });
      await turns();
      expect(started).to.have.length(availableParallelism());
    });

    it("go to a large request before the small ones behind it, and one above the total runs alone", async () => {
      const { started, start } = stage(new TaskRunner({ tokens: 3 }));
      const first = start("first", { computationTokens: 1 });
      const huge = start("huge", { computationTokens: 99 });
      start("small", { computationTokens: 1 });
      await turns();
      expect(started).to.eql(["first"]);
      first.end();
      await turns();
      expect(started).to.eql(["first", "huge"]);
      huge.end();
      await turns();
      expect(started).to.eql(["first", "huge", "small"]);
    });

    it("do not hold up a short task, or one that asks for none", async () => {
      const { started, start } = stage(new TaskRunner({ tokens: 1 }));
      start("busy", { computationTokens: 1 });
      start("queued", { computationTokens: 1 });
      await turns();
      start("short", SHORT);
      expect(started).to.eql(["busy", "short"]);
      start("none", { computationTokens: -1 });
      await turns();
      expect(started).to.eql(["busy", "short", "none"]);
    });

    it("are never exceeded and never lost, in any tree of inner tasks with failures and aborts", async () => {
      const { node } = fc.letrec<any>((tie) => ({
        node: fc.record({
          tokens: fc.nat(5),
          turns: fc.nat(2),
          fails: fc.boolean(),
          cacheable: fc.boolean(),
          inner: fc.oneof({ maxDepth: 3 }, fc.constant([]), fc.array(tie("node"), { maxLength: 3 })),
        }),
      }));
      const roots = fc.array(fc.tuple(node, fc.option(fc.nat(6), { freq: 2 })), { maxLength: 6 });
      const property = fc.asyncProperty(fc.integer({ min: 1, max: 4 }), roots, async (total, trees) => {
        const runner = new TaskRunner({ tokens: total });
        let busy = 0;
        let peak = 0;
        const compute = async ({ tokens, turns: count }) => {
          peak = Math.max(peak, (busy += Math.min(tokens, total)));
          await turns(count);
          busy -= Math.min(tokens, total);
        };
        const taskOf = ({ tokens, cacheable }) =>
          defineTask("node", { computationTokens: tokens, innerTasksComputational: true, cacheable }, body);
        const body = async (plan, { runInner, signal }) => {
          await compute(plan);
          await Promise.allSettled(plan.inner.map((inner) => runInner(taskOf(inner), inner)));
          signal.throwIfAborted();
          await compute(plan);
          if (plan.fails) throw new Error("planned");
        };
        const runs = trees.map(([plan, abortAfter]) => {
          const controller = new AbortController();
          if (abortAfter !== null) void turns(abortAfter).then(() => controller.abort());
          return runner.run(taskOf(plan), plan, { signal: controller.signal });
        });
        await Promise.allSettled(runs);
        await runner.run(defineTask("all", { computationTokens: total }, () => compute({ tokens: total, turns: 1 })));
        await runner.close();
        expect(peak).to.equal(total);
      });
      await fc.assert(property, { seed: 9, numRuns: 300 });
    });

    it("let timers and sockets in between synchronous tasks", async () => {
      const runner = new TaskRunner({ tokens: 1 });
      let count = 0;
      const task = defineTask("count", { computationTokens: 1 }, () => ++count);
      const runs = Array.from({ length: 100 }, () => runner.run(task));
      await runs[0];
      await setImmediate();
      expect(count).to.be.below(5);
      await Promise.all(runs);
    });
  });

  describe("abort", () => {
    it("takes a run out of the queue, and lets those behind it through", async () => {
      const { started, start } = stage(new TaskRunner({ tokens: 2 }));
      const controller = new AbortController();
      start("first", { computationTokens: 1 });
      const large = start("large", { computationTokens: 2 }, controller.signal);
      start("small", { computationTokens: 1 });
      controller.abort("enough");
      expect(await rejection(large.result)).to.equal("enough");
      expect(await rejection(start("late", SHORT, controller.signal).result)).to.equal("enough");
      await turns();
      expect(started).to.eql(["first", "small"]);
    });

    it("rejects at once, but a task that goes on keeps its tokens", async () => {
      const { started, start } = stage(new TaskRunner({ tokens: 1 }));
      const controller = new AbortController();
      const deaf = start("deaf", { computationTokens: 1 }, controller.signal);
      start("next", { computationTokens: 1 });
      await turns();
      controller.abort();
      await rejection(deaf.result);
      await turns();
      expect(started).to.eql(["deaf"]);
      deaf.end();
      await until(() => started.includes("next"));
    });

    it("reaches the tasks that a task has started", async () => {
      const signals: AbortSignal[] = [];
      const leaf = defineTask("leaf", {}, (_, { signal }) => new Promise(() => signals.push(signal)));
      const own = new AbortController();
      const parent = defineTask("parent", {}, (_, { run, runInner }) =>
        Promise.all([run(leaf, undefined), runInner(leaf, undefined, own)]),
      );
      const controller = new AbortController();
      const result = new TaskRunner().run(parent, undefined, controller);
      await until(() => signals.length === 2);
      controller.abort("stop");
      expect(await rejection(result)).to.equal("stop");
      expect(signals.map(({ reason }) => reason)).to.eql(["stop", "stop"]);
    });

    it("leaves no listener on a signal that outlives its runs", async () => {
      const runner = new TaskRunner({ tokens: 1 });
      const { signal } = new AbortController();
      const task = defineTask("t", { computationTokens: 1, cacheable: true }, (n: number) => n);
      await Promise.all(Array.from({ length: 30 }, (_, n) => runner.run(task, n % 20, { signal })));
      await turns();
      expect(getEventListeners(signal, "abort")).to.eql([]);
    });
  });

  describe("environments", () => {
    it("runs a task only where its selector allows, and names what was on offer", async () => {
      const runner = new TaskRunner({ environment: { os: "linux", tools: ["cc"] } });
      const on = (environmentSelector) =>
        defineTask("build", { environmentSelector, remoteDispatchable: true }, (_, { environment }) => environment);
      expect(await runner.run(on("local"))).to.eql({ os: "linux", tools: ["cc"] });
      expect((await runner.run(on(({ os }) => os === "linux"))).tools).to.be.frozen;
      const windows = on(({ os }) => os === "windows");
      const outer = defineTask("outer", {}, (_, { runInner }) => runInner(windows, undefined));
      for (const task of [windows, outer]) {
        const error = await rejection(runner.run(task));
        expect(error).to.be.instanceOf(TaskEnvironmentSelectionFailedError);
        expect(error.message).to.include('"build"').and.include('{"os":"linux","tools":["cc"]}');
      }
    });
  });

  describe("tasks within tasks", () => {
    const square = defineTask("square", { computationTokens: 1, cacheable: true }, (n: number) => n * n);
    const restricted = { short: true, computationTokens: 1, remoteDispatchable: true, innerTasksComputational: true };

    it("lets a plain task wait for others", async () => {
      const sum = defineTask("sum", {}, async (_, { run }) => (await run(square, 3)) + (await run(square, 4)));
      expect(await new TaskRunner({ tokens: 1 }).run(sum)).to.equal(25);
    });

    for (const [field, value] of Object.entries(restricted)) {
      it(`lets a task with ${field} read a finished result, but not wait, not even through an inner task`, async () => {
        const runner = new TaskRunner({ tokens: 1 });
        const inner = defineTask("inner", {}, (n: number, { run }) => run(square, n));
        const direct = defineTask("outer", { [field]: value }, inner.body);
        const indirect = defineTask("outer", { [field]: value }, (n: number, { runInner }) => runInner(inner, n));
        await runner.run(square, 3);
        for (const task of [direct, indirect]) {
          expect(await runner.run(task, 3)).to.equal(9);
          const error = await rejection(runner.run(task, 4));
          expect(error).to.be.instanceOf(RMIConfigurationError);
          expect(error.message).to.include(`"outer" has ${field}, so it may not wait for "square"`);
        }
      });
    }

    it("needs innerTasksComputational for an inner task that asks for tokens, at any depth", async () => {
      const middle = defineTask("middle", { innerTasksComputational: true }, (n: number, c) => c.runInner(square, n));
      const runner = new TaskRunner({ tokens: 1 });
      for (const inner of [square, middle]) {
        const outer = (innerTasksComputational) =>
          defineTask("outer", { computationTokens: 1, innerTasksComputational }, (_, c) => c.runInner(inner, 5));
        expect((await rejection(runner.run(outer(false)))).message).to.include("needs innerTasksComputational");
        expect(await runner.run(outer(true))).to.equal(25);
      }
    });

    it("finishes a task and its inner tasks before it starts the next in the queue", async () => {
      const log: string[] = [];
      const inner = defineTask("inner", { computationTokens: 1 }, (name: string) => log.push(`${name} inner`));
      const fields = { computationTokens: 1, innerTasksComputational: true };
      const outer = defineTask("outer", fields, async (name: string, { runInner }) => {
        await runInner(inner, name);
        log.push(`${name} done`);
      });
      const runner = new TaskRunner({ tokens: 1 });
      await Promise.all("abcdef".split("").map((name) => runner.run(outer, name)));
      expect(log.indexOf("a done")).to.be.below(log.indexOf("c inner"));
    });

    it("does not make an inner task wait for an equal run that is queued behind its own parent", async () => {
      const runner = new TaskRunner({ tokens: 1 });
      const fields = { computationTokens: 1, innerTasksComputational: true };
      const outer = defineTask("outer", fields, (n: number, { runInner }) => runInner(square, n));
      expect(await Promise.all([runner.run(outer, 6), runner.run(square, 6)])).to.eql([36, 36]);
    });

    it("refuses a cycle of shared runs, from one end or from both", async () => {
      const plain = defineTask("plain", {}, (n: number, { run }) => run(ring, n));
      const ring = defineTask("ring", { cacheable: true }, async (n: number, { runInner }): Promise<unknown> => {
        await turns(1);
        return runInner(plain, (n + 1) % 3);
      });
      const runner = new TaskRunner();
      for (const starts of [[0], [0, 1, 2]]) {
        const errors = await Promise.all(starts.map((n) => rejection(runner.run(ring, n))));
        for (const { message } of errors) expect(message).to.include('"ring" would wait for itself');
      }
    });

    it("shares the runs of a graph that has no cycle", async () => {
      let runs = 0;
      const fibonacci = defineTask("fibonacci", { cacheable: true }, async (n: number, { run }): Promise<number> => {
        runs++;
        return n < 2 ? n : (await Promise.all([run(fibonacci, n - 1), run(fibonacci, n - 2)])).reduce((a, b) => a + b);
      });
      expect(await new TaskRunner().run(fibonacci, 60)).to.equal(1548008755920);
      expect(runs).to.equal(61);
    });
  });
});
