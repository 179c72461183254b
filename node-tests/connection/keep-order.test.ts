import { setTimeout } from "node:timers/promises";
import { expect } from "chai";
import { Topic, keep, oneWay, remote } from "farcall";
import { publicDeployment } from "../support/public-deploys.js";
import { deferred, nextEvent, until } from "../support/waiting.js";

describe("a message that is typed during a deploy", () => {
  const ways = {
    "at once": (client, api, listener) => keep(client, () => api.watch(listener)),
    "after an await": (client, api, listener) => keep(client, async () => (await setTimeout(20), api.watch(listener))),
    "on a kept object": async (client, api, listener) => {
      const room = await keep(client, () => api.room());
      await keep(client, () => room.watch(listener));
    },
    "as a stream": async (client, api, listener) => {
      const stream = await keep(client, () => api.stream());
      void (async () => {
        for await (const text of stream) listener(text);
      })().catch(() => {});
    },
  };

  for (const [way, subscribe] of Object.entries(ways)) {
    for (const isOneWay of [false, true]) {
      it(`reaches its sender, who subscribes ${way}${isOneWay ? ", if it is one-way" : ""}`, async () => {
        const { world, client, api, outage } = await publicDeployment(
          () => {
            const topic = new Topic<string>();
            const watch = (listener) => topic.subscribe(listener);
            const stream = () =>
              new ReadableStream({ start: (items) => void topic.subscribe((text) => items.enqueue(text)) });
            return { root: { watch, stream, room: () => remote({ watch }), say: (text) => topic.publish(text) } };
          },
          { interceptors: {} },
        );
        const heard: string[] = [];
        await subscribe(client, api, (text: string) => void heard.push(text));
        await outage();
        void (isOneWay ? oneWay(api) : api).say("first");
        await Promise.all([nextEvent(client, "session"), world.up()]);
        await api.say("second");
        await until(() => heard.includes("second"));
        expect(heard).to.deep.equal(["first", "second"]);
      });
    }
  }

  it("reaches its sender's stream, while the old server still finishes a call", async () => {
    const [slow, stopped] = [deferred(), deferred()];
    const { world, client, api } = await publicDeployment(() => {
      const topic = new Topic<string>();
      const stream = () =>
        new ReadableStream({
          start: (items) => void topic.subscribe((text) => items.enqueue(text)),
          cancel: () => stopped.resolve(),
        });
      return { root: { stream, slow: () => slow.promise, say: (text) => topic.publish(text) } };
    });
    const read = (await keep(client, () => api.stream())).getReader().read();
    const running = api.slow();
    client.on("state", (state) => state === "reconnecting" && api.say("typed"));
    await world.roll(client);
    expect((await read).value).to.equal("typed");
    await stopped.promise;
    slow.resolve("done");
    expect(await running).to.equal("done");
  });

  it("does not wait for the result of a keep function, or for one that makes no call", async () => {
    const { world, client, api, outage } = await publicDeployment((generation) => ({
      root: { open: () => (generation > 1 ? new Promise(() => {}) : 1), say: () => "said" },
    }));
    let runs = 0;
    await keep(client, () => api.open());
    await keep(client, () => runs++ > 0 && new Promise(() => {}));
    await outage();
    const said = api.say();
    await world.up();
    expect(await said).to.equal("said");
  });
});
