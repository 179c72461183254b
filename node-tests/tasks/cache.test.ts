import { isDeepStrictEqual } from "node:util";
import { expect } from "chai";
import fc from "fast-check";
import { RemoteObject, defineValueClass } from "farcall";
import { TaskRunner, defineTask } from "farcall/tasks";
import { deferred, rejection, until } from "../support/waiting.js";

class Point {
  constructor(public x: number) {}
}
class Secret {
  #x: number;
  constructor(x: number) {
    this.#x = x;
  }
  get x() {
    return this.#x;
  }
}
defineValueClass(Point, "tasks.Point");
defineValueClass(Secret, "tasks.Secret", { write: ({ x }) => x, read: (x) => new Secret(x) });

/** A task whose result is the number of the run that made it. */
function counter(fields: object = { cacheable: true }) {
  let runs = 0;
  return defineTask("count", fields, (_input: unknown) => ++runs);
}

async function inTurn(inputs: unknown[], task = counter(), runner = new TaskRunner()) {
  const results: number[] = [];
  for (const input of inputs) results.push(await runner.run(task, input));
  return results;
}

describe("the task cache", () => {
  it("serves only a cacheable task, of the same name and version", async () => {
    const runner = new TaskRunner();
    const run = (name, version, result) => runner.run(defineTask(name, { cacheable: true, version }, () => result));
    expect([await run("a", 1, 1), await run("a", 1, 2), await run("a", 2, 3), await run("b", 1, 4)]).to.eql([
      1, 1, 3, 4,
    ]);
    expect(await inTurn([0, 0], counter({}))).to.eql([1, 2]);
    expect(await inTurn([0, 0], counter(), new TaskRunner({ cache: false }))).to.eql([1, 2]);
  });

  it("ignores the order of keys, and which parts are shared", async () => {
    const part = { text: "x".repeat(300), list: [1, 2] };
    const make = (a, b, order) => ({ a, b, map: new Map(order.map((n) => [{ n }, n])), set: new Set(order) });
    const reversed = Object.fromEntries(Object.entries(make(part, part, [2, 1])).reverse());
    const copied = make(part, { list: [1, 2], text: part.text }, [1, 2]);
    expect(await inTurn([make(part, part, [1, 2]), reversed, copied])).to.eql([1, 1, 1]);
  });

  it("tells apart values that only look alike, and knows each of them again", async () => {
    // prettier-ignore
    const make = () => [
      undefined, null, "null", 0, -0, 0n, "0", NaN, false, "", "\ud800", "\ud801", 10n, 16n, 1, Object(1), Object("1"),
      [], [undefined], [,], [, ,], [[]], [1, 2], [2, 1], ["1,2"], Object.assign([], { a: 1 }), Object.assign([,], { a: 1 }),
      {}, { a: undefined }, { 0: 1 }, { a: 1, b: 2 }, { 'a":1,"b': 2 }, JSON.parse('{"__proto__":1}'), { x: 1 },
      new Map(), new Set(), new Map([[1, 1]]), new Map([["1", 1]]), new Set([1]), new Set([{}]), new Set([{}, {}]),
      new Date(1), new Date(2), /a/, /a/g, new URL("a:b"), new URL("a:c"),
      Uint8Array.of(1), Uint8Array.of(2), Int8Array.of(1), Uint8Array.of(1).buffer, new DataView(Uint8Array.of(1).buffer),
      new Error("a"), new Error("b"), new TypeError("a"), new Error("a", { cause: 1 }),
      new Point(1), new Point(2), new Secret(1), new Secret(2),
    ];
    const numbers = make().map((_, index) => index + 1);
    expect(await inTurn([...make(), ...make()])).to.eql([...numbers, ...numbers]);
  });

  it("hits exactly when two inputs are equal", async () => {
    const value = fc.anything({
      key: fc.constantFrom("a", "b", "0"),
      values: [fc.constantFrom(0, -0, "0", 0n, null)],
      maxDepth: 2,
      maxKeys: 2,
      withMap: true,
      withSet: true,
    });
    const property = fc.asyncProperty(fc.array(value, { minLength: 12 }), async (inputs) => {
      const results = await inTurn(inputs);
      const firstEqual = inputs.map((input) => inputs.findIndex((other) => isDeepStrictEqual(input, other)));
      expect(results.map((result) => results.indexOf(result))).to.eql(firstEqual);
    });
    await fc.assert(property, { seed: 9, numRuns: 150 });
  });

  it("keys an input that would be astronomically large if its shared parts were written out", async () => {
    let tree: unknown = "leaf";
    for (let depth = 0; depth < 100; depth++) tree = [tree, tree];
    expect(await inTurn([tree, tree])).to.eql([1, 1]);
  });

  it("runs a task afresh for an input with a reference, a cycle or an unknown class", async () => {
    const cycle: unknown[] = [];
    cycle.push(cycle);
    for (const part of [() => {}, new RemoteObject(), Promise.resolve(), cycle, new WeakMap()]) {
      expect(await inTurn([{ part }, { part }])).to.eql([1, 2]);
    }
  });

  it("gives each receiver a result of its own, which neither the others nor the task can change", async () => {
    const runner = new TaskRunner();
    const own = { list: [1], bytes: new Uint8Array(100_000) };
    const task = defineTask("t", { cacheable: true }, () => own);
    const spoil = (result) => (result.list.push(2), result.bytes.fill(7));
    const [first, second] = await Promise.all([runner.run(task), runner.run(task)]);
    [own, first, await runner.run(task)].forEach(spoil);
    for (const { list, bytes } of [second, await runner.run(task)]) expect([list, bytes[0]]).to.eql([[1], 0]);
  });

  it("is not poisoned by an input that changes while its run waits", async () => {
    const runner = new TaskRunner();
    const task = defineTask("t", { cacheable: true, computationTokens: 1 }, ({ n }: { n: number }) => n);
    const input = { n: 1 };
    const result = runner.run(task, input);
    input.n = 2;
    expect([await result, await runner.run(task, { n: 1 })]).to.eql([1, 1]);
  });

  it("shares a failure among the runs in flight, and then forgets it", async () => {
    let runs = 0;
    const runner = new TaskRunner();
    const task = defineTask("t", { cacheable: true }, () => (++runs === 1 ? Promise.reject(new Error("once")) : runs));
    const errors = await Promise.all([rejection(runner.run(task)), rejection(runner.run(task))]);
    expect(errors.map(({ message }) => message)).to.eql(["once", "once"]);
    expect(await runner.run(task)).to.equal(2);
  });

  it("gives each receiver its own stream, when the result holds one", async () => {
    const runner = new TaskRunner();
    const task = defineTask("t", { cacheable: true }, async function* () {
      yield "item";
    });
    const streams = [...(await Promise.all([runner.run(task), runner.run(task)])), await runner.run(task)];
    for (const stream of streams) expect((await stream.next()).value).to.equal("item");
  });

  it("aborts a shared run only with its last receiver, and keeps nothing of it", async () => {
    const runner = new TaskRunner();
    const runs: any[] = [];
    const task = defineTask("t", { cacheable: true }, (_, { signal }) => {
      runs.push({ signal, ...deferred() });
      return runs.at(-1).promise;
    });
    const controllers = [new AbortController(), new AbortController()];
    const errors = controllers.map((controller) => rejection(runner.run(task, undefined, controller)));
    await until(() => runs.length === 1);
    controllers[0].abort("first");
    expect([await errors[0], runs[0].signal.aborted]).to.eql(["first", false]);
    controllers[1].abort("second");
    expect([await errors[1], runs[0].signal.aborted]).to.eql(["second", true]);

    const fresh = runner.run(task);
    await until(() => runs.length === 2);
    runs[1].resolve("whole");
    expect(await fresh).to.equal("whole");
    runs[0].resolve("partial");
    await new Promise(setImmediate);
    expect(await runner.run(task)).to.equal("whole");
  });

  it("stays within maxBytes, dropping the least recently used", async () => {
    const made: string[] = [];
    const task = defineTask("t", { cacheable: true }, (name: string) => {
      made.push(name);
      return new Uint8Array(name === "!" ? 1_000_000 : 100_000);
    });
    const runner = new TaskRunner({ cache: { maxBytes: 350_000 } });
    for (const name of "abca!d!acdb") await runner.run(task, name);
    expect(made.join("")).to.equal("abc!d!b");
  });
});
