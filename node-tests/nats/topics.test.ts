import { randomBytes } from "node:crypto";
import { expect } from "chai";
import { RMIProtocolError, RMIResourceUnavailableError, RMITransferError, Topic } from "farcall";
import { natsTopic } from "farcall/nats";
import { overSocket } from "../support/connections.js";
import { loseMessages, startNats } from "../support/nats.js";
import { until } from "../support/waiting.js";

/** Two servers' ends of one topic, each with a subscriber. */
async function twoServers(brokerOptions = {}) {
  const broker = await startNats(brokerOptions);
  async function join(clientOptions = {}) {
    const nats = await broker.connect(clientOptions);
    const [heard, errors]: any[][] = [[], []];
    const topic = natsTopic(nats, "news", { onError: (error) => errors.push(error) });
    topic.subscribe((value) => heard.push(value));
    await nats.flush();
    return { nats, topic, heard, errors };
  }
  const [here, there] = [await join(), await join()];
  /** Resolves when all that `here` has published has come back, and has reached `there`. */
  async function settled() {
    await here.nats.flush();
    await there.nats.flush();
  }
  return { broker, join, here, there, settled };
}

describe("a topic on NATS", () => {
  it("reaches the subscribers on every server once, in order, with values intact", async () => {
    const { here, there, settled } = await twoServers();
    const values = [undefined, new Map([[1n, new Date(5)]]), ...Array.from({ length: 500 }, (_, index) => index)];
    for (const value of values) here.topic.publish(value);
    expect(here.topic).to.be.instanceOf(Topic);
    expect(here.heard, "its own subscribers do not wait for the broker").to.deep.equal(values);
    await settled();
    expect([here.heard, there.heard]).to.deep.equal([values, values]);
  });

  it("reaches its own subscribers on a connection without echo", async () => {
    const { join, here } = await twoServers();
    const quiet = await join({ noEcho: true });
    quiet.topic.publish("hello");
    await until(() => here.heard.length > 0);
    expect([quiet.heard, here.heard]).to.deep.equal([["hello"], ["hello"]]);
  });

  it("reaches a client of another server", async () => {
    const { here, there } = await twoServers();
    const { api } = await overSocket({ watch: (listener) => void there.topic.subscribe(listener) });
    const heard: unknown[] = [];
    await api.watch((value) => heard.push(value));
    here.topic.publish({ price: 3 });
    await until(() => heard.length > 0);
    expect(heard).to.deep.equal([{ price: 3 }]);
  });

  it("carries values larger than max_payload, from several publishers at once", async () => {
    const { join, here, there } = await twoServers({ maxPayload: 1024 });
    const third = await join();
    const values = [randomBytes(500_000).toString("hex"), randomBytes(500_000).toString("hex")];
    here.topic.publish(values[0]);
    third.topic.publish(values[1]);
    await until(() => there.heard.length === 2);
    expect(values.every((value) => there.heard.includes(value))).to.equal(true);
  });

  it("drops a value whole when a part of it is lost", async () => {
    const { here, there, settled } = await twoServers({ maxPayload: 1024 });
    // Each value has three parts. This loses the first of one, the middle of one, and the end of one with the start
    // of the next.
    let count = 0;
    loseMessages(here.nats, () => [0, 4, 8, 9].includes(count++));
    for (const letter of "abcde") here.topic.publish(letter.repeat(2500));
    await settled();
    expect(count).to.equal(15);
    expect([there.heard, there.errors]).to.deep.equal([["e".repeat(2500)], []]);
  });

  it("misses what is published while the broker is down, and goes on after", async () => {
    const { broker, here, there } = await twoServers();
    await broker.kill();
    here.topic.publish("missed");
    await broker.restart();
    await until(
      () => there.heard.length > 0,
      () => here.topic.publish("after"),
    );
    expect([here.heard[0], there.heard[0]]).to.deep.equal(["missed", "after"]);
  });

  it("reports foreign messages on its subject, and goes on", async () => {
    const { here, there, settled } = await twoServers();
    const header = (size: number) => {
      const bytes = Buffer.alloc(26, 0);
      bytes[0] = 1;
      bytes.writeUInt32BE(size, 17);
      return bytes;
    };
    for (const payload of ["", '{"json":true}', header(0), header(1), header(2 ** 32 - 1)]) {
      here.nats.publish("farcall.topic.news", payload);
    }
    here.topic.publish("real");
    await settled();
    expect(there.heard).to.deep.equal(["real"]);
    expect(there.errors).to.have.length(5);
    expect(there.errors[0]).to.be.instanceOf(RMIProtocolError);
    expect(there.errors[4].message).to.include("maxMessageBytes");
  });

  it("refuses a reference before anyone gets it", async () => {
    const { here, there, settled } = await twoServers();
    expect(() => here.topic.publish({ callback() {} })).to.throw(RMITransferError);
    await settled();
    expect([here.heard, there.heard]).to.deep.equal([[], []]);
  });

  it("hears and publishes nothing once closed", async () => {
    const { here, there, settled } = await twoServers();
    there.topic.close();
    here.topic.publish("late");
    await settled();
    expect(there.heard).to.deep.equal([]);
    expect(() => there.topic.publish(1)).to.throw(RMIResourceUnavailableError);
    await here.nats.close();
    expect(() => here.topic.publish(1)).to.throw(RMIResourceUnavailableError);
  });
});
