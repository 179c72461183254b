import { expect } from "chai";
import { RMIConfigurationError, RMILimitError, RMITransferError, Topic, currentCall, keep } from "farcall";
import { Presence } from "farcall/live";
import { afterTest } from "../support/clean-up.js";
import { inMemory, startClient, startServer } from "../support/connections.js";
import { deployment } from "../support/deploys.js";
import { watch, type Watched } from "../support/live.js";
import { until } from "../support/waiting.js";

const rootOf = (presence: Presence) => ({
  join: (info) => presence.join(currentCall()!.connection, info),
  list: () => presence.list,
});

const showing = (store: Watched, ...names: string[]) =>
  store.until(({ value }) => value?.map(({ info }) => info).join() === names.join());

/** A server whose link to the shared topic can be cut. */
async function serverOn(topic: Topic<any>) {
  const link = { isUp: true, connects: new Topic<void>() };
  const presence = new Presence({
    publish: (message) => link.isUp && topic.publish(message),
    subscribe: (listener) => topic.subscribe((message) => link.isUp && listener(message)),
    [Symbol.for("farcall.onBrokerConnect")]: (listener) => link.connects.subscribe(listener),
  });
  const server = await startServer({ root: rootOf(presence) });
  async function join(name: string) {
    const client = await startClient(server.url);
    await client.root.join(name);
    return client;
  }
  return { link, join, list: () => watch(undefined, () => presence.list) };
}

/** Takes over the heartbeats' timers. Returns the function that fires them all once. */
function manualHeartbeats() {
  const { setInterval } = globalThis;
  const beats: (() => void)[] = [];
  globalThis.setInterval = ((run, delay) =>
    delay === 3000 ? (beats.push(run), setInterval(() => {}, delay)) : setInterval(run, delay)) as any;
  afterTest(() => (globalThis.setInterval = setInterval));
  return () => beats.forEach((beat) => beat());
}

describe("Presence", () => {
  it("lists a connection from `join` until it leaves or closes, and keeps its id when its info changes", async () => {
    const server = await startServer({ root: rootOf(new Presence()) });
    const [ada, bob] = [await startClient(server.url), await startClient(server.url)];
    const list = watch(ada, () => ada.root.list());
    const outdated = await ada.root.join("ada");
    await bob.root.join("bob");
    const { value: before } = await showing(list, "ada", "bob");
    const leave = await ada.root.join("ada, typing");
    await outdated();
    const { value: after } = await showing(list, "ada, typing", "bob");
    expect([after[0].id, Object.keys(after[0]), after[1] === before[1]]).to.deep.equal([
      before[0].id,
      ["id", "info"],
      true,
    ]);
    bob.abort();
    await showing(list, "ada, typing");
    await leave();
    await showing(list);
  });

  it("copies info, charges for it, and refuses what would break the list for the others", async () => {
    const presence = new Presence();
    const server = await startServer();
    await startClient(server.url);
    const [connection] = server.connections;
    const deep = Array.from({ length: 20 }).reduce((inner) => [inner], []);
    for (const info of ["x".repeat(5000), Array(300).fill(0), deep]) {
      expect(() => presence.join(connection, info)).to.throw(RMILimitError);
    }
    expect(() => presence.join(connection, () => {})).to.throw(RMITransferError);
    expect(() => presence.join(undefined as any, 1)).to.throw(RMIConfigurationError);
    expect(() => new Presence({} as any)).to.throw(RMIConfigurationError);

    const before = server.statistics.heldBytes;
    const info = { text: "x".repeat(3000) };
    presence.join(connection, 1);
    const leave = presence.join(connection, info);
    info.text = "changed";
    expect(server.statistics.heldBytes - before).to.be.within(3000, 10_000);
    expect((await watch(undefined, () => presence.list).loaded())[0].info.text).to.have.length(3000);
    leave();
    expect(server.statistics.heldBytes).to.equal(before);
  });

  it("does not list a connection that has closed", async () => {
    const presence = new Presence();
    const { served } = await inMemory({});
    await served.closeWait();
    presence.join(served, "late");
    expect(await watch(undefined, () => presence.list).loaded()).to.deep.equal([]);
  });

  it("spans servers, tells a new one who is there, and lets go of the topic when it is idle", async () => {
    const topic = new Topic();
    const [first, second] = [await serverOn(topic), await serverOn(topic)];
    expect(topic.size).to.equal(0);
    const ada = await first.join("ada");
    const lists = [first.list(), second.list()];
    await Promise.all(lists.map((list) => showing(list, "ada")));
    const bob = await second.join("bob");
    await Promise.all(lists.map((list) => list.until(({ value }) => value.length === 2)));
    expect(lists[0].state.value).to.deep.equal(lists[1].state.value);
    ada.close();
    await Promise.all(lists.map((list) => showing(list, "bob")));
    bob.close();
    for (const list of lists) list.close();
    await until(() => topic.size === 0);
  });

  it("forgets the members of a server that has died, and of no other", async () => {
    const beat = manualHeartbeats();
    const topic = new Topic();
    const [first, second, third] = [await serverOn(topic), await serverOn(topic), await serverOn(topic)];
    const list = first.list();
    await second.join("ada");
    await third.join("bob");
    await list.until(({ value }) => value?.length === 2);
    second.link.isUp = false;
    for (let count = 0; count < 10; count++) beat();
    await showing(list, "bob");
    // It was only cut off, and its next heartbeat brings its members back.
    second.link.isUp = true;
    beat();
    await list.until(({ value }) => value.length === 2);
  });

  it("makes up for lost messages when its topic reconnects", async () => {
    manualHeartbeats();
    const topic = new Topic();
    const [first, second] = [await serverOn(topic), await serverOn(topic)];
    const list = first.list();
    const ada = await second.join("ada");
    await showing(list, "ada");
    for (const [side, name] of [
      [first, "bob"],
      [second, "eve"],
    ] as const) {
      side.link.isUp = false;
      await ada.root.join(name);
      side.link.isUp = true;
      side.link.connects.publish();
      await showing(list, name);
    }
  });

  it("lists a client once after a deploy, if it joins with `keep`", async () => {
    const topic = new Topic();
    const site = await deployment(() => ({ root: rootOf(new Presence(topic)) }));
    const client = await site.connect();
    await keep(client, () => client.root.join("ada"));
    const list = watch(client, () => client.root.list());
    const { value: before } = await showing(list, "ada");
    await site.roll(client);
    await list.until(({ value, stale }) => !stale && value.length === 1 && value[0].id !== before[0].id);
  });
});
