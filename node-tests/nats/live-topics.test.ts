import { expect } from "chai";
import { follow, live } from "farcall/live";
import { natsTopic } from "farcall/nats";
import { startNats } from "../support/nats.js";
import { until } from "../support/waiting.js";

describe("a live value on a natsTopic", () => {
  it("reads again after the broker restarts, while subscribers get no event", async () => {
    const broker = await startNats();
    const topic = natsTopic(await broker.connect(), "changes");
    const heard: unknown[] = [];
    topic.subscribe((value) => heard.push(value));
    await topic.ready;
    let stored = "before";
    using store = follow(live(() => stored, { on: topic, when: () => false }));
    await until(() => store.state.value === "before");

    await broker.kill();
    stored = "changed meanwhile";
    await broker.restart();
    await until(() => store.state.value === stored);
    expect(heard).to.deep.equal([]);
  });
});
