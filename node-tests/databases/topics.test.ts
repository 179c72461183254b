import { randomBytes } from "node:crypto";
import { expect } from "chai";
import { RMIConfigurationError, RMIProtocolError, RMIResourceUnavailableError, RMITransferError } from "farcall";
import { follow, live } from "farcall/live";
import { postgresTopic, redisTopic } from "farcall/topics";
import pg from "pg";
import { createClient } from "redis";
import { afterTest } from "../support/clean-up.js";
import { overSocket } from "../support/connections.js";
import { startPostgres, startRedis } from "../support/databases.js";
import { Relay } from "../support/relay.js";
import { until } from "../support/waiting.js";

const brokers = {
  postgresTopic: {
    start: startPostgres,
    create: postgresTopic,
    close: (pool) => pool.end(),
    countConnections: async (pool) =>
      (await pool.query("SELECT 1 FROM pg_stat_activity WHERE backend_type = 'client backend'")).rowCount,
  },
  redisTopic: {
    start: startRedis,
    create: redisTopic,
    close: (client) => client.close(),
    countConnections: async (client) => (await client.clientList()).length,
  },
};

/** A topic with a subscriber. `gaps` counts how often a live value on it would read again without an event. */
function listenTo(create, client, name = "news") {
  const [heard, errors]: any[][] = [[], []];
  const topic = create(client, name, { onError: (error) => errors.push(error) });
  const end = { client, topic, heard, errors, gaps: 0 };
  topic.subscribe((value) => heard.push(value));
  topic[Symbol.for("farcall.onBrokerConnect")](() => end.gaps++);
  afterTest(() => topic.close());
  return end;
}

for (const [title, { start, create, close, countConnections }] of Object.entries(brokers)) {
  async function twoServers() {
    const broker = await start();
    async function join(name?: string, port?: number) {
      const end = listenTo(create, await broker.connect(port), name);
      await end.topic.ready;
      return end;
    }
    return { broker, join, here: await join(), there: await join() };
  }

  describe(title, () => {
    it("reaches each server's subscribers once, in order, with equal and large values intact", async () => {
      const { here, there, join } = await twoServers();
      const third = await join();
      const { api } = await overSocket({ join: (listener) => there.topic.subscribe(listener) });
      const remote: unknown[] = [];
      await api.join((value) => remote.push(value));
      const values: unknown[] = [undefined, undefined, new Map([[1n, new Date(5)]]), "é".repeat(9000)];
      values.push(new Uint8Array(randomBytes(2_500_000)), ...Array.from({ length: 2000 }, (_, index) => index));
      expect(() => here.topic.publish({ callback() {} })).to.throw(RMITransferError);
      for (const value of values) here.topic.publish(value);
      await until(() => [remote, third.heard].every(({ length }) => length >= values.length));
      for (const heard of [here.heard, there.heard, third.heard, remote]) {
        expect(Buffer.compare(heard[4], values[4] as Uint8Array)).to.equal(0);
        expect(heard.toSpliced(4, 1)).to.deep.equal(values.toSpliced(4, 1));
      }

      for (const end of [here, third]) end.topic.publish((end === here ? "a" : "b").repeat(3_000_000));
      await until(() => there.heard.length === values.length + 2);
      expect(there.heard.slice(-2).map((text) => text.replace(/(.)\1*/, "$1"))).to.have.members(["a", "b"]);
      expect([here.errors, there.errors]).to.deep.equal([[], []]);
    });

    it("takes any name and value as text, keeps names apart, and shares its connections", async () => {
      const { here, there } = await twoServers();
      const before = await countConnections(here.client);
      const long = "x".repeat(199);
      const names = ['"; DROP TABLE cards; --', "'; SELECT pg_sleep(99); --", "a\0b\r\n", "*", "A", "a", `${long}1`];
      names.push(`${long}2`, "{x},\\");
      const [senders, receivers] = [here, there].map(({ client }) =>
        names.map((name) => listenTo(create, client, name)),
      );
      await Promise.all(receivers.map(({ topic }) => topic.ready));
      senders.forEach(({ topic }, index) => topic.publish(names[index]));
      await until(() => receivers.at(-1)!.heard.length > 0);
      expect(receivers.map(({ heard }) => heard)).to.deep.equal(names.map((name) => [name]));
      expect(await countConnections(here.client)).to.equal(before);
      for (const name of ["", `${long}12`, "\ud800", 7]) {
        expect(() => create(here.client as never, name as string)).to.throw(RMIConfigurationError);
      }
    });

    it("carries on after the broker restarts, and tells live values but not subscribers", async () => {
      const { broker, here, there } = await twoServers();
      expect([here.gaps, there.gaps]).to.deep.equal([1, 1]);
      let stored = "before";
      using store = follow(live(() => stored, { on: there.topic, when: () => false }));
      await until(() => store.state.value === "before");
      await broker.stop();
      stored = "changed meanwhile";
      await until(() => there.errors.length > 1);
      await broker.start();
      await until(() => store.state.value === stored);
      await until(() => here.gaps === 2 && there.gaps === 2);
      here.topic.publish("after");
      await until(() => there.heard.length > 0);
      expect(there.heard).to.deep.equal(["after"]);
    });

    it("sends what was published while it was disconnected, and says when a value was lost", async () => {
      const { broker, there, join } = await twoServers();
      const relay = await Relay.to(broker.port);
      const far = await join("news", Number(new URL(relay.url).port));
      relay.muted = true;
      far.topic.publish("lost");
      await until(() => relay.dropped > 0);
      Object.assign(relay, { muted: false, refusing: true }).cut();
      await until(() => far.errors.length > 0);
      far.topic.publish("waited");
      relay.refusing = false;
      await until(() => there.gaps === 2);
      expect(there.heard).to.deep.equal(["waited"]);
    });

    it("sends its last values when the client closes, and then holds no connection", async () => {
      const { here, there } = await twoServers();
      const unready = listenTo(create, here.client, "other");
      here.topic.publish("last");
      await close(here.client);
      await until(() => there.heard.length > 0);
      expect(() => unready.topic.publish(1)).to.throw(RMIResourceUnavailableError);
      expect(() => create(here.client as never, "late")).to.throw(RMIResourceUnavailableError);

      there.topic.close();
      expect(() => there.topic.publish(1)).to.throw(RMIResourceUnavailableError);
      await until(async () => (await countConnections(there.client)) === 1);
      const again = listenTo(create, there.client);
      await again.topic.ready;
      expect([again.gaps, here.errors, there.errors]).to.deep.equal([1, [], []]);
    });
  });
}

describe("a topic on a broker", () => {
  it("notices a connection that has died silently", async () => {
    await Promise.all(
      Object.values(brokers).map(async ({ start, create }) => {
        const broker = await start();
        const relay = await Relay.to(broker.port);
        const end = listenTo(create, await broker.connect(Number(new URL(relay.url).port)));
        await end.topic.ready;
        relay.muted = true;
        await until(() => end.errors.length > 0);
        relay.muted = false;
        expect(end.errors[0].code).to.equal("RMI_TIMEOUT");
        await until(() => end.gaps === 2);
      }),
    );
  });

  it("reports a forbidden channel and a foreign message, while the other topics carry on", async () => {
    const broker = await startRedis();
    const admin = await broker.connect();
    await admin.aclSetUser("app", ["on", ">secret", "+@all", "resetchannels", "&farcall:topic:news"]);
    const client = await broker.connect(broker.port, { username: "app", password: "secret" });
    const [forbidden, allowed] = ["secrets", "news"].map((name) => listenTo(redisTopic, client, name));
    await allowed.topic.ready;
    expect(forbidden.errors[0].message).to.include("NOPERM");
    await admin.publish("farcall:topic:news", "not a packet");
    listenTo(redisTopic, admin).topic.publish("real");
    await until(() => allowed.heard.length > 0);
    expect(allowed.errors).to.have.length(1);
    expect(allowed.errors[0]).to.be.instanceOf(RMIProtocolError);
    expect([allowed.gaps, forbidden.gaps]).to.deep.equal([1, 0]);
  });

  it("takes a Redis client that has not connected yet", async () => {
    const broker = await startRedis();
    const end = listenTo(redisTopic, createClient({ url: `redis://127.0.0.1:${broker.port}` }));
    await end.topic.ready;
    expect(end.gaps).to.equal(1);
  });

  it("refuses a client that it cannot work with", () => {
    for (const pool of [undefined, new pg.Client(), new pg.Pool({ max: 1 })]) {
      expect(() => postgresTopic(pool as never, "news")).to.throw(RMIConfigurationError);
    }
    expect(() => redisTopic({ duplicate() {} } as never, "news")).to.throw(RMIConfigurationError);
  });
});
