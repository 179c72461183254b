// Untrusted peers on either end, the ledger, and many well-behaved followers under the public profile.
import { expect } from "chai";
import { RMILimitError, RMIProtocolError, RMIValidationError, RemoteObject, Topic, remote } from "farcall";
import { live } from "farcall/live";
import { inMemory, overSocket, startClient, startServer } from "../support/connections.js";
import { makeRows, watch } from "../support/live.js";
import { rejection, until } from "../support/waiting.js";
import { Money, Point } from "./values.js";

/** Follows an owner that sends `first`, and then whatever steps the test passes to `push`. */
async function followForged(first: unknown, limits = {}) {
  let listener;
  let version = 1;
  class Forged extends RemoteObject {
    farcallPresentValue() {}
    follow(given) {
      void (listener = given)([0, 1, false, first]);
      return [remote({ close() {} }), 1];
    }
  }
  const { client, api } = await inMemory({ value: () => new Forged() }, {}, { limits });
  const store = watch(client, () => api.value(), { retry: false });
  await store.loaded();
  return { store, send: (message) => listener(message), push: (...steps) => listener([version++, 1, ...steps]) };
}

describe("a follower of an untrusted owner", () => {
  const value = () => ({ list: [1, 2, 3], text: "a", point: new Point(1, 2), money: new Money(1), date: new Date(0) });
  /** Steps for the part of the value at that index. */
  const at = (index: number, ...steps) => [true, [index, true, steps]];
  const malformed = {
    "a run past the end": at(1, 4),
    "a run of a fraction": at(1, 1.5),
    "a negative run": at(1, -1),
    "a huge run": at(1, 2 ** 50),
    "a part that is used twice": at(1, 3, null, 0),
    "a cursor past the end": at(1, null, 4),
    "a cursor that is no number": at(1, null, "length"),
    "a step without its operand": at(1, false),
    "an unknown step": at(1, {}, 1),
    "text for a number": at(1, "more"),
    "steps for a string": at(3, 1),
    "steps that are no list": [true, { length: 1e9 }],
    "steps for a class with a codec": at(7, 1, false, 2),
    "steps for a date": at(9, ["getTime", 1]),
    "a key without a value": [true, [["odd"]]],
    "a key that is no string": [true, [[{}, 1]]],
    "a field that hides a member of its class": at(5, ["length", 1]),
    "`__proto__` in a class": at(5, ["__proto__", { polluted: true }]),
    "no value": [null, 1],
    "two values": [[1]],
  };
  for (const [name, steps] of Object.entries(malformed)) {
    it(`refuses ${name}, and keeps its value`, async () => {
      const { store, push } = await followForged(value());
      await push(...steps);
      expect(store.state.error).to.be.instanceOf(RMIProtocolError);
      expect(store.state).to.deep.include({ value: value(), stale: true });
    });
  }

  it("refuses messages of any other form", async () => {
    for (const message of [undefined, "text", {}, [], [1], [1, 0], ["1", 1], [1, "1"], [1, Infinity], 1.5, NaN]) {
      const { store, send } = await followForged(1);
      await send(message);
      expect(store.state.error, JSON.stringify(message)).to.be.instanceOf(RMIProtocolError);
    }
  });

  it("takes `__proto__` for an ordinary key", async () => {
    const { store, push } = await followForged({});
    await push(true, [["__proto__", { polluted: 1 }, "constructor", { prototype: 1 }]]);
    await push(true, [1, true, [1, false, 2]]);
    expect(Object.entries(store.state.value)[0]).to.deep.equal(["__proto__", { polluted: 2 }]);
    expect([Object.getPrototypeOf(store.state.value), ({} as any).polluted]).to.deep.equal([
      Object.prototype,
      undefined,
    ]);
  });

  it("does not let small changes grow a value past its limits", async () => {
    const limits = { maxItems: 1000, maxMessageBytes: 10_000 };
    const list = await followForged([], limits);
    while (!list.store.state.error) await list.push(true, [Array(100).fill(1)]);
    const text = await followForged("", limits);
    while (!text.store.state.error) await text.push("x".repeat(1000));
    expect([list.store.state.value.length, text.store.state.value.length]).to.deep.equal([900, 9000]);
    for (const { store } of [list, text]) expect(store.state.error).to.be.instanceOf(RMILimitError);
  });

  it("does not let changes multiply a part that is shared", async () => {
    const shared = Array(300).fill(1);
    const { store, push } = await followForged(Array(100).fill(shared), { maxItems: 1000 });
    await push(true, Array.from({ length: 100 }, () => [true, [false, 2]]).flat());
    expect(store.state.error).to.be.instanceOf(RMIProtocolError);
    expect(new Set(store.state.value).size).to.equal(1);
  });
});

describe("the owner of a live value", () => {
  const heldBy = (server) => server.statistics.heldBytes as number;

  it("refuses calls that `follow` would not make", async () => {
    const own = () => expect.fail("The server's own function was called");
    const { api } = await overSocket({ value: () => live(() => 1), own: () => own });
    const [first, second] = [await api.value(), await api.value()];
    for (const args of [[], ["text"], [await api.own()]]) {
      expect(await rejection(first.follow(...args))).to.be.instanceOf(RMIValidationError);
    }
    const [subscription] = await first.follow(() => {});
    for (const known of [1, ["x".repeat(1000), ""]]) {
      expect(await rejection(first.pull(subscription, 0, known))).to.be.instanceOf(RMIValidationError);
    }
    for (const call of [second.pull(subscription, 0), first.pull({}, 0), second.reread(subscription), first.reread()]) {
      expect((await rejection(call)).message).to.include("no longer being followed");
    }
  });

  it("charges the ledger for a value, once for all its followers, and gives it all back", async () => {
    let text = "x".repeat(1e6);
    const value = live(() => text);
    const server = await startServer({ root: { value: () => value } });
    const clients = await Promise.all(Array.from({ length: 8 }, () => startClient(server.url)));
    const idle = heldBy(server);
    const stores = clients.map((client) => watch(client, () => client.root.value()));
    await Promise.all(stores.map((store) => store.loaded()));
    await until(() => heldBy(server) - idle < 3.2e6);
    expect(heldBy(server) - idle).to.be.above(2e6);
    text = "y".repeat(1e5);
    value.refresh();
    await until(() => heldBy(server) - idle < 0.5e6);
    for (const store of stores) store.close();
    await until(() => heldBy(server) - idle < 50_000);
  });

  it("charges a follower that stays behind for the old value that it keeps in memory", async () => {
    let text = "x".repeat(1e6);
    const value = live(() => text);
    const { server, client, api } = await overSocket({ value: () => value });
    const idle = heldBy(server);
    const [subscription] = await (await api.value()).follow(() => {});
    text = "short";
    value.refresh();
    expect(await watch(client, () => api.value()).loaded()).to.equal("short");
    expect(heldBy(server) - idle).to.be.above(2e6);
    await subscription.close();
    expect(heldBy(server) - idle).to.be.below(50_000);
  });

  it("refuses more values to a connection that holds too much, and serves the others", async () => {
    const root = { value: (size) => live(() => "x".repeat(size)) };
    const server = await startServer({ root, limits: { maxTotalBytes: 8e6 }, onError() {} });
    const [greedy, modest] = [
      await startClient(server.url, { reconnect: { minDelay: 1 } }),
      await startClient(server.url),
    ];
    let error: unknown;
    for (let count = 0; count < 30 && !error; count++) {
      ({ error } = await watch(greedy, () => greedy.root.value(2e5), { retry: false }).until((s) => !s.loading));
    }
    expect(error).to.be.instanceOf(RMILimitError);
    expect(heldBy(server)).to.be.below(8e6);
    expect(await watch(modest, () => modest.root.value(3)).loaded()).to.equal("xxx");
  });

  describe("under the public profile", () => {
    async function expectAllToReach(stores, test) {
      await Promise.all(stores.map((store) => store.until(({ value, error }) => error || (value && test(value)))));
      for (const { error } of stores.flatMap(({ states }) => states)) if (error) throw error;
    }

    it("serves many clients that all edit one list", async () => {
      const rows = makeRows(300);
      const changes = new Topic<void>();
      const value = live(() => rows, { on: changes });
      const errors: unknown[] = [];
      const root = { rows: () => value, rename: (id, title) => ((rows[id].title = title), changes.publish()) };
      const server = await startServer({ root, profile: "public", onError: (error) => errors.push(error) });
      const clients: any[] = [];
      while (clients.length < 60) clients.push(await startClient(server.url));
      const stores = clients.map((client) => watch(client, () => client.root.rows()));
      await expectAllToReach(stores, () => true);
      const rename = (list, id) => list.with(id, { ...list[id], title: "mine" });
      await Promise.all(
        stores.map((store, id) =>
          store.mutate(
            () => clients[id].root.rename(id, "mine"),
            (list) => rename(list, id),
          ),
        ),
      );
      await expectAllToReach(stores, (list) => list.filter(({ title }) => title === "mine").length === 60);
      expect(errors).to.deep.equal([]);
    });

    /** Follows one value that many times on one connection, and then replaces it by a long text. */
    async function expectPacing(followers: number, length: number, limits = {}) {
      let text = "x".repeat(length);
      const value = live(async () => text);
      const errors: unknown[] = [];
      const options = { profile: "public", limits, onError: (error) => errors.push(error) } as const;
      const { client, api } = await overSocket({ value: () => value }, options);
      const stores = Array.from({ length: followers }, () => watch(client, () => api.value()));
      await expectAllToReach(stores, () => true);
      text = "y".repeat(length);
      value.refresh();
      await expectAllToReach(stores, (value) => value[0] === "y");
      expect(errors).to.deep.equal([]);
    }

    it("paces large values for one connection, though together they are many times its buffer", () =>
      expectPacing(20, 1e6));

    it("paces more followers on one connection than it may have pending calls", () =>
      expectPacing(60, 20_000, { maxPendingCalls: 20 }));

    it("leaves capacity for the program's calls when many stores close at once", async () => {
      const root = { value: () => live(() => 1), add: (a, b) => a + b };
      const { client, api } = await overSocket(root, { profile: "public", limits: { maxPendingCalls: 20 } });
      const stores = Array.from({ length: 20 }, () => watch(client, () => api.value()));
      await expectAllToReach(stores, () => true);
      for (const store of stores) store.close();
      expect(await api.add(1, 2)).to.equal(3);
    });

    it("says which limit a value is over", async () => {
      const { client, api } = await overSocket({ value: () => live(() => makeRows(30_000)) }, { profile: "public" });
      const { error } = await watch(client, () => api.value()).until(({ loading }) => !loading);
      expect((error as Error).message).to.include("limits.maxItems");
    });
  });
});
