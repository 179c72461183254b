// For any sequence of values, with cuts, deploys and slow readers, each snapshot equals a value that was read, the
// snapshots come in order, and the last value is reached.
import { setImmediate } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { expect } from "chai";
import fc from "fast-check";
import { live } from "farcall/live";
import { cleanUp } from "../support/clean-up.js";
import { deployment } from "../support/deploys.js";
import { watch, type Watched } from "../support/live.js";
import { until } from "../support/waiting.js";
import { anyEdit, anyValue, copyOf, describeValue } from "./values.js";

/** The application's state, and every value that was read of it. `step` tells which read a snapshot must equal. */
function createModel(first: unknown, readsAfresh: boolean) {
  const state = { step: 0, data: { a: copyOf(first) } };
  const read = new Map<number, unknown>();
  return {
    state,
    read() {
      read.set(state.step, copyOf(state));
      return readsAfresh ? copyOf(state) : state;
    },
    check(store: Watched) {
      for (const { error } of store.states) if (error) throw error;
      let last = -1;
      for (const snapshot of store.values()) {
        const expected = read.get(snapshot.step);
        expect(snapshot.step).to.be.above(last);
        expect(
          isDeepStrictEqual(snapshot, expected),
          `${describeValue(snapshot)}\n${describeValue(expected)}`,
        ).to.equal(true);
        // `inspect` numbers cycles by which objects are shared, and that is not kept.
        const text = describeValue(expected);
        if (!text.includes("<ref")) expect(describeValue(snapshot)).to.equal(text);
        last = snapshot.step;
      }
    },
  };
}

describe("a live value, for any sequence of values", () => {
  it("gives each of them to a follower that keeps up", async () => {
    const edits = fc.array(fc.array(anyEdit, { minLength: 1, maxLength: 3 }), { minLength: 8, maxLength: 12 });
    const property = fc.asyncProperty(anyValue, fc.boolean(), edits, async (first, afresh, rounds) => {
      const model = createModel(first, afresh);
      const value = live(() => model.read());
      const store = watch(undefined, () => value);
      await store.loaded();
      for (const round of rounds) {
        for (const edit of round) edit(model.state.data);
        model.state.step++;
        value.refresh();
        await store.until((state) => state.error || state.value.step === model.state.step);
      }
      model.check(store);
      store.close();
    });
    await fc.assert(property, { seed: 28, numRuns: 150, endOnFailure: true });
  });

  it("gives some of them in order, and then the last, through cuts, deploys and slow links", async () => {
    const fault = fc.constantFrom("cut", "roll", "crash", "slow", "fast", "wait");
    const step = fc.oneof({ arbitrary: fc.array(anyEdit, { minLength: 1, maxLength: 25 }), weight: 2 }, fault);
    const steps = fc.array(step, { minLength: 12, maxLength: 20 });
    const property = fc.asyncProperty(anyValue, fc.boolean(), steps, async (first, afresh, steps) => {
      const model = createModel(first, afresh);
      const values: { refresh(): void }[] = [];
      const site = await deployment(() => {
        const value = live(() => model.read());
        values.push(value);
        return { root: { value: () => value } };
      });
      const clients = [await site.connect(), await site.connect()];
      const stores = clients.map((client) => watch(client, () => client.root.value()));
      const reachLast = () =>
        Promise.all(
          stores.map((store) => store.until((s) => s.error || (s.value?.step === model.state.step && !s.stale))),
        );

      for (const step of steps) {
        if (step === "cut") site.relay.cut();
        else if (step === "slow" || step === "fast") site.relay.delay = step === "slow" ? 8 : 0;
        else if (step === "wait") await reachLast();
        else if (step === "roll" || step === "crash") {
          const earlier = site.server;
          if (step === "crash") site.crash();
          await site.up();
          earlier.close();
        } else {
          for (const edit of step) {
            edit(model.state.data);
            model.state.step++;
            for (const value of values) value.refresh();
            await setImmediate();
          }
        }
      }
      await reachLast();
      for (const store of stores) model.check(store);
      for (const store of stores) store.close();
      await until(() => site.server.statistics.exports === 0);
      await cleanUp();
    });
    await fc.assert(property, { seed: 28, numRuns: 8, endOnFailure: true });
  });
});
