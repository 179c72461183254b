import { expect } from "chai";
import type { TaskRunnerOptions } from "farcall/tasks";
import { bothWays, type Version } from "../fixtures/release/versions.js";
import { afterTest } from "../support/clean-up.js";
import { startNats } from "../support/nats.js";
import { deferred, rejection } from "../support/waiting.js";

const heavy = { computationTokens: 1, remoteDispatchable: true };

/** A broker, and a way to put on it a runner that knows one task. Its environment names its version. */
async function startCluster() {
  const broker = await startNats({ jetstream: true });
  const errors: unknown[] = [];
  afterTest(() => expect(errors).to.deep.equal([]));
  return async (version: Version, fields: object, body: (...args: any[]) => any, options?: TaskRunnerOptions) => {
    const runner = new version.tasks.TaskRunner({
      nats: await broker.connect(),
      tokens: 1,
      environment: { name: version.name },
      onError: (error) => errors.push(error),
      ...options,
    });
    afterTest(() => runner.close());
    const task = version.tasks.defineTask<any, any>("task", fields, body);
    return {
      run: (input?: unknown, signal?: AbortSignal) => runner.run(task, input, { signal }),
      serve: () => runner.serve([task]),
      close: () => runner.close(),
    };
  };
}

const mustNotRun = () => expect.fail("The task ran here");

/** A part of each kind that a cache key tells apart. */
// prettier-ignore
const inputs = ({ fixtures: { Point } }: Version) => [
  undefined, null, true, 0, -0, NaN, 1.5, 2n ** 70n, "", "lone \ud800", "long ".repeat(200), [1, , 3],
  { b: 1, a: [{}] }, new Map([[{ n: 1 }, 2]]), new Set([2, 1]), new Date(1), /a/g, new URL("a:b"),
  Uint8Array.of(1), Float64Array.of(1), Uint8Array.of(1).buffer, new Point(3),
  Array.from({ length: 100 }, (_, id) => ({ id, name: `row ${id}` })),
];

for (const [one, other] of bothWays) {
  describe(`a ${one.name} coordinator and a ${other.name} worker`, () => {
    async function start(body: (...args: any[]) => unknown) {
      const runner = await startCluster();
      await (await runner(other, heavy, body)).serve();
      return runner(one, heavy, mustNotRun);
    }

    it("pass inputs, callbacks and results", async () => {
      const { run } = await start(async ({ n, double }, { environment }) => [await double(n), environment.name]);
      expect(await run({ n: 21, double: (n: number) => 2 * n })).to.deep.equal([42, other.name]);
    });

    it("pass a task's error", async () => {
      const { run } = await start(() => Promise.reject(new RangeError("too far")));
      expect(await rejection(run()))
        .to.be.instanceOf(RangeError)
        .and.include({ message: "too far" });
    });

    it("abort a running task", async () => {
      const aborted = deferred();
      const { run } = await start((started, { signal }) => {
        signal.addEventListener("abort", () => aborted.resolve());
        started().catch(() => {});
        return aborted.promise;
      });
      const stop = new AbortController();
      expect(await rejection(run(() => stop.abort("enough"), stop.signal))).to.equal("enough");
      await aborted.promise;
    });

    it("share one queue with a worker of the coordinator's version, and run each task once", async () => {
      const runner = await startCluster();
      const bothBusy = deferred();
      const runs: number[] = [];
      for (const version of [one, other]) {
        const body = async (n: number) => {
          if (runs.push(n) === 2) bothBusy.resolve();
          return bothBusy.promise.then(() => version.name);
        };
        await (await runner(version, heavy, body, { environment: { name: "pool" } })).serve();
      }
      const { run } = await runner(one, heavy, mustNotRun);
      const numbers = Array.from({ length: 10 }, (_, n) => n);
      expect(await Promise.all(numbers.map((n) => run(n)))).to.include.members([one.name, other.name]);
      expect(runs).to.have.members(numbers);
    });
  });

  describe(`a ${one.name} runner`, () => {
    it(`reads the cache that a ${other.name} one left`, async () => {
      const runner = await startCluster();
      const fields = { cacheable: true, version: 2 };
      const options = { environment: { compiler: "1.0", flags: ["a"] } };
      const writer = await runner(other, fields, (input) => ({ input, by: other.name }), options);
      for (const input of inputs(other)) await writer.run(input);
      await writer.close();
      const reader = await runner(one, fields, mustNotRun, options);
      for (const input of inputs(one)) expect(await reader.run(input)).to.deep.equal({ input, by: other.name });
    });
  });
}
