import { expect } from "chai";
import { RMILimitError, RMITransferError, Topic, release } from "farcall";
import { overSocket, startClient, startServer } from "../support/connections.js";
import { Relay } from "../support/relay.js";
import { until } from "../support/waiting.js";

const rootFor = (topic: Topic<any>) => ({ subscribe: (listener) => topic.subscribe(listener), ping() {} });

async function subscriber(url: string) {
  const client = await startClient(url);
  const got: any[] = [];
  const unsubscribe = await client.root.subscribe((value) => void got.push(value));
  return { client, got, unsubscribe };
}

describe("Topic", () => {
  it("reads a value once for all its remote subscribers, who send no reply", async () => {
    const topic = new Topic();
    const server = await startServer({ root: rootFor(topic) });
    const subscribers = await Promise.all([1, 2, 3].map(() => subscriber(server.url)));
    let reads = 0;
    topic.publish({
      get reads() {
        return ++reads;
      },
    });
    expect(server.connections.map(({ statistics }) => statistics.pendingCalls)).to.deep.equal([0, 0, 0]);
    await until(() => subscribers.every(({ got }) => got.length > 0));
    for (const { got } of subscribers) expect(got).to.deep.equal([{ reads: 1 }]);
  });

  it("gives everyone the same order when a local listener publishes", async () => {
    const topic = new Topic<string>();
    const server = await startServer({ root: rootFor(topic) });
    const local: string[] = [];
    topic.subscribe((value) => value === "first" && (topic.publish("second"), topic.publish("third")));
    topic.subscribe((value) => local.push(value));
    const { got } = await subscriber(server.url);
    topic.publish("first");
    expect(local).to.deep.equal(["first", "second", "third"]);
    await until(() => got.length === 3);
    expect(got).to.deep.equal(local);
  });

  it("gives a value only to those who were subscribed at its publishing, and still are", () => {
    const topic = new Topic<number>();
    const got: string[] = [];
    const joiner = (value) => got.push(`joiner ${value}`);
    topic.subscribe(() => (topic.subscribe(joiner), leave()));
    const leave = topic.subscribe((value) => got.push(`leaver ${value}`));
    topic.publish(1);
    topic.publish(2);
    expect(got).to.deep.equal(["joiner 2"]);
  });

  it("goes on after a listener throws or rejects, even if onError throws too", async () => {
    const errors: unknown[] = [];
    const got: unknown[] = [];
    const topic = new Topic({ onError: (error) => (errors.push(error), expect.fail()) });
    topic.subscribe((value) => Promise.reject(value));
    topic.subscribe((value) => {
      throw value;
    });
    topic.subscribe((value) => got.push(value));
    topic.publish(1);
    topic.publish(2);
    await until(() => errors.length === 4);
    expect(got).to.deep.equal([1, 2]);
  });

  it("refuses a value that holds a reference, before anyone gets it", () => {
    const topic = new Topic();
    const got: unknown[] = [];
    topic.subscribe((value) => got.push(value));
    expect(() => topic.publish({ callback() {} })).to.throw(RMITransferError);
    expect(() => topic.subscribe("listener" as never)).to.throw(TypeError);
    expect(got).to.deep.equal([]);
  });

  it("drops subscribers that unsubscribe, close or are released", async () => {
    const topic = new Topic();
    const server = await startServer({ root: rootFor(topic) });
    const [leaver, closer] = [await subscriber(server.url), await subscriber(server.url)];
    const { api } = await overSocket({ subscribe: (listener) => (topic.subscribe(listener), release(listener)) });
    await api.subscribe(() => {});
    expect(topic.size).to.equal(2);
    await leaver.unsubscribe();
    await closer.client.closeWait();
    await until(() => topic.size === 0);
  });

  it("keeps what is published while a subscriber is offline for its resume", async () => {
    const topic = new Topic();
    const relay = await Relay.to((await startServer({ root: rootFor(topic) })).port);
    const { got } = await subscriber(relay.url);
    topic.publish(1);
    relay.cut();
    topic.publish(2);
    await until(() => got.length === 2);
    expect(got).to.deep.equal([1, 2]);
  });

  it("holds no more than maxBufferedBytes for a slow subscriber, who holds up nobody else", async () => {
    const topic = new Topic();
    const errors: unknown[] = [];
    const [maxBufferedBytes, size, count] = [200_000, 10_000, 100];
    const server = await startServer({
      root: rootFor(topic),
      limits: { maxBufferedBytes },
      onError: (e) => errors.push(e),
    });
    const relay = await Relay.to(server.port);
    await subscriber(relay.url);
    const quick = await subscriber(server.url);
    relay.muted = true;
    for (let index = 0; index < count; index++) {
      topic.publish([index, new Uint8Array(size)]);
      await quick.client.root.ping();
    }
    expect(quick.got.map(([index]) => index)).to.deep.equal([...Array(count).keys()]);
    expect(server.connections[0].statistics.bufferedBytes).to.be.within(maxBufferedBytes, maxBufferedBytes + 2 * size);
    expect(errors).to.have.length.within(count - 21, count - 18);
    expect(errors[0]).to.be.instanceOf(RMILimitError);
    relay.cut();
  });
});
