// Random cuts, restarts, releases, collections and aborts, against a model of which recipes are still wanted.
import { setImmediate } from "node:timers/promises";
import { expect } from "chai";
import { keep, release, remote, withOptions, currentCall } from "farcall";
import fc from "fast-check";
import { cleanUp } from "../support/clean-up.js";
import { deployment } from "../support/deploys.js";
import { collect, collectUntil, rejection, until } from "../support/waiting.js";

const KINDS = ["object", "child", "subscription", "stream", "selfish"] as const;
const ACTIONS = [
  "keep",
  "keep",
  "call",
  "call",
  "cut",
  "roll",
  "crash",
  "let go",
  "abort",
  "forget",
  "ban",
  "settle",
] as const;
const step = fc.record({
  action: fc.constantFrom(...ACTIONS),
  kind: fc.constantFrom(...KINDS),
  pick: fc.nat(20),
  ticks: fc.nat(6),
});

interface Entry {
  id: number;
  kind: (typeof KINDS)[number];
  controller: AbortController;
  parent?: Entry;
  value?: any;
  cursor: number;
  ended?: boolean;
  failed?: boolean;
}

async function play(steps: (typeof step extends fc.Arbitrary<infer Step> ? Step : never)[]) {
  const banned = new Map<number, number>();
  const effects = new Map<unknown, number>();
  const faults: string[] = [];
  let latest = 0;
  const world = await deployment((generation) => {
    latest = generation;
    const open = (id: number) => {
      if (generation > (banned.get(id) ?? Infinity)) throw new Error("banned");
      return remote({
        open,
        edit(edit: number) {
          effects.set(currentCall()!.key, edit);
          return { id, generation };
        },
      });
    };
    async function* events(after: number) {
      for (;;) yield ++after;
    }
    const root = () => {
      const listeners = new Set();
      const watch = (listener) => (listeners.add(listener), () => void listeners.delete(listener));
      return { open, watch, events, generation: () => generation, subscriptions: () => listeners.size };
    };
    return { root };
  });
  const client = await world.connect({ reconnect: { holdCalls: 30_000 } });
  const api = withOptions(client.root, { idempotent: true });
  const entries: Entry[] = [];
  const calls: Promise<unknown>[] = [];
  let edits = 0;

  const isObject = ({ kind }: Entry) => kind === "object" || kind === "child" || kind === "selfish";
  const mayFail = (entry: Entry) =>
    entry.kind === "selfish" || banned.has(entry.id) || entry.parent?.ended || (entry.parent && mayFail(entry.parent));
  const settle = () => until(async () => (await api.generation()) === latest);

  async function start(kind: Entry["kind"], picked: Entry | undefined) {
    const parent = kind === "child" && picked && isObject(picked) ? picked : undefined;
    const entry: Entry = { id: entries.length, kind, controller: new AbortController(), parent, cursor: 0 };
    const target = parent?.value ?? client.root;
    entries.push(entry);
    const recipe = () => {
      if (entry.ended || entry.failed) faults.push(`recipe ${entry.id} ran after its end`);
      if (kind === "subscription") return client.root.watch(() => {});
      if (kind === "stream") return client.root.events(entry.cursor);
      return (kind === "selfish" && entry.value ? entry.value : target).open(entry.id);
    };
    const onError = (error) => {
      entry.failed = true;
      if (!mayFail(entry)) faults.push(`recipe ${entry.id} failed: ${error.message}`);
    };
    entry.value = await keep(client, recipe, { signal: entry.controller.signal, onError }).catch(onError);
  }

  async function use(entry: Entry) {
    if (entry.kind === "stream") {
      expect((await entry.value.next()).value).to.equal(++entry.cursor);
    } else if (isObject(entry)) {
      const call = withOptions(entry.value, { idempotent: true }).edit(edits++);
      calls.push(
        call.then(
          ({ id, generation }) =>
            (id !== entry.id || generation > (banned.get(id) ?? Infinity)) && faults.push(`${entry.id} reached ${id}`),
          (error) => mayFail(entry) || entry.ended || faults.push(`a call on ${entry.id} failed: ${error.message}`),
        ),
      );
    }
  }

  async function letGo(entry: Entry, how: string) {
    // A call that waits, or a child's recipe, still needs the proxy.
    await Promise.all(calls);
    const hasChild = entries.some(({ parent }) => parent === entry);
    if (how === "forget" && isObject(entry) && !hasChild) {
      entry.value = undefined;
      await collect();
      await collect();
    } else if (how === "abort" || hasChild) entry.controller.abort();
    else if (isObject(entry)) release(entry.value);
    else void (entry.kind === "stream" ? entry.value.return() : entry.value()).catch(() => {});
    entry.ended = true;
  }

  for (const { action, kind, pick, ticks } of steps) {
    const live = entries.filter(({ ended, failed }) => !ended && !failed);
    const entry = live[pick % live.length];
    if (action === "keep") await start(kind, entry);
    else if (action === "cut") world.relay.cut();
    else if (action === "settle") await settle();
    else if (action === "roll" || action === "crash") {
      world[action === "roll" ? "down" : "crash"]();
      await world.up();
    } else if (!entry) continue;
    else if (action === "call") await use(entry);
    else if (action === "ban") banned.set(entry.id, Math.min(latest, banned.get(entry.id) ?? Infinity));
    else await letGo(entry, action);
    for (let tick = 0; tick < ticks; tick++) await setImmediate();
  }

  await settle();
  const live = entries.filter(({ ended, failed }) => !ended && !failed);
  for (const entry of live) {
    await use(entry);
    if (isObject(entry) && latest > (banned.get(entry.id) ?? Infinity)) await rejection(entry.value.edit(-1));
  }
  await Promise.all(calls);
  await until(async () => (await api.subscriptions()) === live.filter(({ kind }) => kind === "subscription").length);
  expect(new Set(effects.values()).size, "one key for each edit").to.equal(effects.size);

  for (const entry of entries) {
    entry.controller.abort();
    Object.assign(entry, { ended: true, value: undefined });
  }
  await collectUntil(async () => {
    const { imports, exports, liveValues, pendingCalls } = client.statistics;
    return imports + exports + liveValues + pendingCalls + (await api.subscriptions()) === 0;
  });
  const { restorers } = (client as any).endpoint;
  expect([...(restorers ?? [])].flatMap(({ all, unbound }) => [...all, ...unbound])).to.deep.equal([]);
  expect(faults).to.deep.equal([]);
}

describe("keep, against a model", () => {
  it("runs no recipe after its end, restores nothing withdrawn, fails no call, and leaves nothing", async function () {
    this.timeout(600_000);
    const numRuns = Number(process.env.FARCALL_TEST_RUNS ?? 25);
    const property = fc.asyncProperty(fc.array(step, { minLength: 15, maxLength: 40 }), play).afterEach(cleanUp);
    await fc.assert(property, { seed: 15, numRuns, endOnFailure: true });
  });
});
