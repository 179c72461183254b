import { join } from "node:path";
import { runInNewContext } from "node:vm";
import { expect } from "chai";
import { buildSync } from "esbuild";
import { projectRoot } from "../support/processes.js";

const MINUTE = 60_000;

const source = buildSync({
  entryPoints: [join(projectRoot, "src/objects/collector.ts")],
  bundle: true,
  format: "iife",
  globalName: "collector",
  write: false,
}).outputFiles[0].text;

/** The collector in a simulated engine, whose collection takes `cost` milliseconds and needs `ballasts` to start. */
function simulate({
  cost = 5,
  cpuShare = 0,
  ballasts = 1,
  userAgent = "",
  promptsCollections = true,
  delays = [0],
} = {}) {
  let now = 0;
  const timers = new Set<{ due: number; interval: number; run: () => void }>();
  const setInterval = (run: () => void, interval: number) => {
    const timer = { due: now + interval, interval, run };
    timers.add(timer);
    return timer;
  };
  const live = new Set<object>();
  let registered: { target: object; finalize: () => void }[] = [];
  /** By the time of each prompt, the bytes of its buffers. */
  const prompts = new Map<number, number[]>();
  const collections: number[] = [];
  let inFinalizer = false;
  const microtasks: (() => void)[] = [];

  function collect() {
    const dead = registered.filter(({ target }) => !live.has(target));
    registered = registered.filter(({ target }) => live.has(target));
    collections.push(now);
    const timer = setInterval(
      () => {
        timers.delete(timer);
        inFinalizer = true;
        for (const { finalize } of dead) finalize();
        inFinalizer = false;
      },
      cost + delays[collections.length % delays.length],
    );
  }

  const module: typeof import("../../src/objects/collector.js") = runInNewContext(`${source}; collector`, {
    navigator: { userAgent },
    performance: { now: () => now },
    process: cpuShare ? { cpuUsage: () => ({ user: 1000 * now * cpuShare, system: 0 }) } : undefined,
    // oxlint-disable-next-line unicorn/no-thenable -- it stands for a promise
    Promise: { resolve: () => ({ then: (run: () => void) => microtasks.push(run) }) },
    setInterval,
    clearInterval: (timer: any) => timers.delete(timer),
    ArrayBuffer: function (bytes: number) {
      prompts.set(now, [...(prompts.get(now) ?? []), bytes]);
      if (prompts.get(now)!.length === ballasts) collect();
    },
    FinalizationRegistry: function (callback: (held: unknown) => void) {
      const register = (target: object, held: unknown) => registered.push({ target, finalize: () => callback(held) });
      return { register };
    },
  });

  function pass(milliseconds: number) {
    const end = now + milliseconds;
    for (;;) {
      for (const run of microtasks.splice(0)) run();
      const [next] = [...timers].sort((a, b) => a.due - b.due);
      if (!next || next.due > end) return void (now = end);
      now = next.due;
      next.due += next.interval;
      next.run();
    }
  }

  function newTable({ limit = 250_000, servesStranger = false } = {}) {
    const finalize = (wasReleased: unknown) => {
      if (wasReleased) return;
      table.size--;
      if (inFinalizer) table.fromFinalizers++;
    };
    const collector = new module.Collector(
      { promptsCollections, hasUntrustedPeer: servesStranger },
      limit,
      finalize,
      () => table.size,
      1,
    );
    const table = {
      size: 0,
      fromFinalizers: 0,
      addAndRelease: () => collector.watch({}, true, table.size + 1),
      /** Gives what drops it. */
      add() {
        const target = {};
        live.add(target);
        collector.watch(target, false, ++table.size);
        return () => live.delete(target);
      },
    };
    return table;
  }

  /** Of ten minutes in which `step` runs five times a second, the share that collections take. */
  function shareOfTime(step: () => unknown) {
    for (let time = 0; time < 10 * MINUTE; time += 200) {
      step();
      pass(200);
    }
    return (collections.length * cost) / (10 * MINUTE);
  }

  /** Takes time without ending the job. */
  const work = (milliseconds: number) => void (now += milliseconds);

  return { module, pass, work, newTable, shareOfTime, prompts, collections, timers };
}

describe("prompts for a collection", () => {
  it("find a dropped entry within a second, and then stop", () => {
    const { newTable, pass, timers, prompts } = simulate();
    const table = newTable();
    table.add()();
    pass(1000);
    expect(table.size).to.equal(0);
    pass(MINUTE);
    expect([prompts.size, timers.size]).to.deep.equal([1, 0]);
  });

  it("back off while they free nothing, but not past 30 s, and start anew with a new entry", () => {
    const { newTable, pass, prompts } = simulate();
    const table = newTable();
    const [drop] = [table.add(), table.add()];
    pass(10 * MINUTE);
    expect(prompts.size).to.be.below(40);
    drop();
    pass(30_000);
    expect(table.size).to.equal(1);
    pass(10 * MINUTE);
    table.add()();
    pass(3000);
    expect(table.size).to.equal(1);
  });

  it("take under 0.6% of the time of a large heap that keeps what it fetches", () => {
    const { newTable, shareOfTime } = simulate({ cost: 200 });
    const table = newTable();
    expect(shareOfTime(() => table.add())).to.be.within(0.001, 0.006);
  });

  it("come at most ten times in 150 s for a heap whose collection is short, because it may use every core", () => {
    const { newTable, pass, prompts } = simulate({ cost: 40 });
    const table = newTable();
    for (let elapsed = 0; elapsed < 150_000; elapsed += 200) {
      table.add();
      pass(200);
    }
    expect(prompts.size).to.be.within(5, 10);
  });

  it("do not take a late finalizer for a very quick answer to the next prompt", () => {
    const [inTime, late] = [0, 401].map((delay) => {
      const { newTable, pass, prompts } = simulate({ cost: 200, delays: [0, delay, ...Array(20).fill(0)] });
      const table = newTable();
      for (let elapsed = 0; elapsed < MINUTE; elapsed += 200) {
        table.add()();
        pass(200);
      }
      return prompts.size;
    });
    expect(late).to.be.within(inTime - 2, inTime + 2);
  });

  it("take no more of one that releases what it fetches", () => {
    const { newTable, shareOfTime } = simulate({ cost: 200 });
    const table = newTable();
    table.add();
    expect(shareOfTime(table.addAndRelease)).to.be.within(0.001, 0.006);
  });

  it("take about 2% at most, however many tables have garbage and however often peers ask", () => {
    const { module, newTable, shareOfTime } = simulate({ cost: 200 });
    const tables = Array.from({ length: 10 }, newTable);
    const share = shareOfTime(() => {
      for (const table of tables) table.add()();
      module.takeRequest();
    });
    expect(share).to.be.within(0.01, 0.022);
  });

  it("come every second or two for a small heap with garbage, though most finalizers run late, as in WebKit", () => {
    const { newTable, pass, prompts } = simulate({ delays: [0, 250, 250, 250, 250] });
    const table = newTable();
    for (let elapsed = 0; elapsed < MINUTE; elapsed += 200) {
      table.add()();
      pass(200);
    }
    expect(prompts.size).to.be.above(30);
  });

  it("take about 5% at most for a stranger who keeps a table full, and more for a peer that is trusted", () => {
    const [forStranger, forFriend] = [true, false].map((servesStranger) => {
      const { newTable, shareOfTime } = simulate({ cost: 200 });
      const table = newTable({ limit: 4, servesStranger });
      return shareOfTime(() => table.add()());
    });
    expect(forStranger).to.be.within(0.02, 0.06);
    expect(forFriend).to.be.above(0.15);
  });

  it("come once in a job, however long it takes to fill a table", () => {
    const { newTable, work, pass, prompts } = simulate();
    const table = newTable({ limit: 64 });
    for (let count = 0; count < 60; count++) {
      table.add();
      work(100);
    }
    expect(prompts.size).to.equal(1);
    pass(0);
    table.add();
    expect(prompts.size).to.be.above(1);
  });

  it("go by CPU time where that is known, so that a crowded machine frees as soon", () => {
    const { newTable, shareOfTime, prompts } = simulate({ cost: 200, cpuShare: 0.05 });
    const table = newTable();
    shareOfTime(() => table.add()());
    expect(prompts.size).to.be.above(300);
  });

  it("find a dropped entry within two minutes, even if a collection takes a second", () => {
    const { newTable, pass } = simulate({ cost: 1000 });
    const table = newTable();
    const drops = Array.from({ length: 6 }, () => table.add());
    for (const drop of drops) {
      const { size } = table;
      pass(11 * MINUTE);
      drop();
      pass(2 * MINUTE);
      expect(table.size).to.equal(size - 1);
    }
  });

  it("let a request be passed on only twice a second", () => {
    const { module, shareOfTime } = simulate();
    let passedOn = 0;
    shareOfTime(() => (passedOn += Number(module.takeRequest()) + Number(module.takeRequest())));
    expect(passedOn).to.be.within(600, 1200);
  });

  it("grow until the engine takes notice", () => {
    const { newTable, pass, prompts } = simulate({ ballasts: 4 });
    const table = newTable();
    table.add()();
    pass(2000);
    expect(table.size).to.equal(0);
    expect(Array.from(prompts.values(), ({ length }) => length)).to.deep.equal([1, 2, 4]);
  });

  it("back off too in an engine that never does", () => {
    const { newTable, pass, prompts } = simulate({ ballasts: Infinity });
    newTable().add()();
    pass(10 * MINUTE);
    expect(prompts.size).to.be.below(40);
  });

  it("are not made when they are turned off, even for a full table", () => {
    const { newTable, pass, prompts } = simulate({ promptsCollections: false });
    const table = newTable();
    while (table.size < 130_000) table.add()();
    pass(MINUTE);
    expect(prompts.size).to.equal(0);
  });

  it("in workerd, fit a worker's memory, and leave the releases to a timer", () => {
    const { newTable, pass, prompts } = simulate({ userAgent: "Cloudflare-Workers" });
    const table = newTable();
    while (table.size < 19_000) table.add()();
    pass(3000);
    expect(table).to.include({ size: 0, fromFinalizers: 0 });
    for (const buffers of prompts.values()) expect(buffers).to.deep.equal([66 * 2 ** 20]);
  });
});
