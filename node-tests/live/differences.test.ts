// What is sent for a change, and what a follower makes of it.
import { expect } from "chai";
import fc from "fast-check";
import { RMITransferError, defineValueClass, preEncode, remote } from "farcall";
import { live, type LiveOptions } from "farcall/live";
import { inMemory } from "../support/connections.js";
import { makeRows, watch } from "../support/live.js";
import { Money, Point, anyValue, copyOf, expectSame } from "./values.js";

/** A value that is followed over a connection. `set` resolves to the bytes that the follower has received for it. */
async function following(first: unknown, options: LiveOptions<any> = {}) {
  let current = first;
  const value = live(() => current, options);
  const { client, api } = await inMemory({ value: () => value });
  const store = watch(client, () => api.value());
  await store.loaded();
  async function set(next = current) {
    const before = client.statistics.bytesReceived;
    current = next;
    await store.mutate(() => {});
    await store.until(({ pending }) => !pending);
    expect(store.state.error).to.equal(undefined);
    expectSame(store.state.value, current);
    return client.statistics.bytesReceived - before;
  }
  return { store, set };
}

describe("the differences of live values", () => {
  const edits: Record<string, (rows: any[]) => unknown> = {
    edited: (rows) => (rows[2500].title = "A new title"),
    "edited within a list of its own": (rows) => rows[2500].tags.push("b"),
    "inserted at the top": (rows) => rows.unshift({ ...rows[0], id: "new", title: "New", tags: [] }),
    "inserted in the middle": (rows) => rows.splice(2500, 0, { ...rows[0], id: "new", title: "New", tags: [] }),
    "removed from the top": (rows) => rows.shift(),
    "removed from the end": (rows) => rows.pop(),
    "moved to the top": (rows) => rows.unshift(...rows.splice(4000, 1)),
    "moved to the end": (rows) => rows.push(rows.shift()),
    "moved and edited": (rows) => rows.unshift({ ...rows.splice(4000, 1)[0], done: "yes" }),
  };

  for (const style of ["changed in place", "read afresh"]) {
    it(`takes less than 150 bytes for one row of 5,000, ${style}`, async () => {
      let rows = makeRows(5000);
      const { store, set } = await following(rows);
      for (const [name, edit] of Object.entries(edits)) {
        const before = new Set(store.state.value);
        if (style === "read afresh") rows = structuredClone(rows);
        edit(rows);
        expect(await set(rows), name).to.be.below(150);
        expect(store.state.value.filter((row) => !before.has(row)).length, name).to.be.at.most(1);
      }
    });
  }

  it("matches rows without ids by their content, and others by `identify`", async () => {
    const lines = makeRows(1000).map(({ title }) => ({ title }));
    const plain = await following(lines);
    expect(await plain.set([{ title: "first" }, ...lines.slice(0, -1)])).to.be.below(100);

    const parts = lines.map((line, index) => ({ key: { sku: index }, text: "x".repeat(200), ...line }));
    const keyed = await following(parts, { identify: (row: any) => row.key.sku });
    expect(await keyed.set([{ ...parts[700], title: "moved" }, ...parts.toSpliced(700, 1)])).to.be.below(100);
  });

  it("sends only the text that was appended", async () => {
    const text = "0123456789".repeat(10_000);
    const { set } = await following({ log: text });
    expect(await set({ log: `${text}and more \ud83d` })).to.be.below(100);
    expect(await set({ log: `${text}and more \ud83d\ude00` })).to.be.below(100);
  });

  it("sends only the changed entries of Maps, Sets, dictionaries and value classes", async () => {
    const rows = makeRows(500);
    const value = {
      map: new Map(rows.map((row) => [row.id, { ...row, at: new Date(row.id) }])),
      set: new Set(rows.map(({ title }) => title)),
      byTitle: Object.fromEntries(rows.map((row) => [row.title, { ...row, price: new Money(row.id) }])),
      point: new Point(1, structuredClone(rows)) as any,
    };
    const { store, set } = await following(value);
    for (const edit of [
      () => value.map.get(7)!.at.setTime(99),
      () => value.map.delete(8),
      () => value.set.add("another").delete("Issue number 9"),
      () => delete value.byTitle["Issue number 10"],
      () => (value.byTitle["Issue number 11"].price = new Money(1)),
      () => (value.point.y[12].done = "maybe"),
    ]) {
      const before = store.state.value;
      edit();
      expect(await set(), String(edit)).to.be.below(100);
      expect(Object.keys(value).filter((key) => store.state.value[key] !== before[key])).to.have.length(1);
    }
  });

  it("shows no new snapshot if nothing has changed, and never changes an old one", async () => {
    const rows = makeRows(3);
    const { store, set } = await following(rows);
    await set(structuredClone(rows));
    expect(store.values()).to.have.length(1);
    await set(rows.toReversed());
    const [first, second] = store.values();
    expect(first).to.deep.equal(makeRows(3));
    expect(() => second.pop()).to.throw(TypeError);
    expect(() => first[0].tags.pop()).to.throw(TypeError);
  });

  it("does not repeat an object that many rows share", async () => {
    const author = { name: "a".repeat(5000), picture: new Uint8Array(5000) };
    const rows = makeRows(500).map((row) => ({ ...row, author }));
    const { set } = await following(rows);
    author.name = "b".repeat(5000);
    author.picture[0] = 1;
    expect(await set()).to.be.below(preEncode(rows).bytes.length + 100);
  });

  it("takes no exponential time for objects that are shared at every level", async () => {
    const tower = (leaf: number) => Array.from({ length: 60 }).reduce<any>((below) => [below, below], leaf);
    let leaf = 1;
    const value = live(() => tower(leaf));
    const store = watch(undefined, () => value);
    await store.loaded();
    leaf = 2;
    value.refresh();
    let { value: bottom } = await store.until((state) => state.value !== store.values()[0]);
    for (let level = 0; level < 60; level++) bottom = bottom[level % 2];
    expect(bottom).to.equal(2);
  });

  it("is never much larger than the value", async () => {
    const { set } = await following(undefined);
    const numbers = fc.array(fc.nat(3), { minLength: 200, maxLength: 400 });
    const rows = numbers.map((list) => list.map((a, id) => ({ id, a, b: a })));
    for (const value of fc.sample(fc.oneof(anyValue, numbers, rows), { seed: 28, numRuns: 150 })) {
      expect(await set(copyOf(value))).to.be.below(1.5 * preEncode(value).bytes.length + 150);
    }
  });

  it("fails clearly for a part that cannot be sent by value, and does not copy its fields", async () => {
    class Secret {
      password = "hunter2";
    }
    const parts = [remote({ password: "hunter2" }), new Secret(), () => {}, Symbol(), Promise.resolve()];
    const { client, api } = await inMemory({ value: (index) => live(() => ({ rows: [parts[index]] })) });
    for (const index of parts.keys()) {
      const { error, value } = await watch(client, () => api.value(index)).until(({ loading }) => !loading);
      expect(error).to.be.instanceOf(RMITransferError);
      expect([(error as Error).message.includes("value.rows[0]"), value]).to.deep.equal([true, undefined]);
    }
  });

  it("sends only what a value class writes, and does not run its `read` on the server", async () => {
    let reads = 0;
    class User {
      constructor(
        readonly name: string,
        readonly password?: string,
      ) {}
    }
    defineValueClass(User, "live.User", { write: ({ name }) => name, read: (name) => (reads++, new User(name)) });
    const { client, api } = await inMemory({ user: () => live(() => [new User("Ada", "hunter2")]) });
    expect(await watch(client, () => api.user()).loaded()).to.deep.equal([new User("Ada")]);
    expect(reads).to.equal(1);
  });
});
