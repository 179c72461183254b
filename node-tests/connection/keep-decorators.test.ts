import { expect } from "chai";
import { RMIIdempotent, RMIKeep, RMIStub, currentCall, declared, keep, pipeline, withOptions } from "farcall";
import { Board } from "../support/boards.js";
import { deployment } from "../support/deploys.js";
import { nextEvent, rejection, until } from "../support/waiting.js";

describe("@RMIKeep and @RMIIdempotent", () => {
  @RMIStub("keep.Rooms")
  class Rooms {
    @RMIKeep() open(filter: { id: string }): Board {
      return declared(filter);
    }
    @RMIKeep() watch(listener: () => void, signal?: AbortSignal): () => void {
      return declared(listener, signal);
    }
    @RMIIdempotent() book(): string | undefined {
      return declared();
    }
  }

  async function rooms() {
    const watches: number[] = [];
    const keys: unknown[] = [];
    const world = await deployment((generation) => ({
      root: new (class extends Rooms {
        override open({ id }) {
          return new Board(`${id}@${generation}`);
        }
        override watch() {
          watches.push(generation);
          return () => {};
        }
        override book() {
          keys.push(currentCall()!.key);
          return generation === 1 ? (new Promise(() => {}) as never) : "booked";
        }
      })(),
    }));
    const client = await world.connect({ stub: Rooms });
    return { world, client, api: client.root, watches, keys };
  }

  it("keeps each call, with the arguments as they were", async () => {
    const { world, client, api } = await rooms();
    const filter = { id: "a" };
    const controller = new AbortController();
    const board = await withOptions(api, { signal: controller.signal }).open(filter);
    const name = await pipeline(api as Rooms)
      .open({ id: "b" })
      .name();
    filter.id = "changed";
    controller.abort();
    await world.roll(client);
    expect([name, await board.name()]).to.deep.equal(["b@1", "a@2"]);
  });

  it("ends when a signal among the arguments aborts, and does not multiply inside a recipe", async () => {
    const { world, client, api, watches } = await rooms();
    const controller = new AbortController();
    await api.watch(() => {}, controller.signal);
    controller.abort();
    await keep(client, () => api.watch(() => {}).then(() => {}));
    await keep(client, async () => (await api.open({ id: "a" }), api.watch(() => {})));
    for (const generation of [2, 3, 4]) {
      await world.roll(client);
      await until(() => watches.filter((each) => each === generation).length >= 2);
      await api.open({ id: "after the recipes" });
    }
    expect(watches).to.deep.equal([1, 1, 1, 2, 2, 3, 3, 4, 4]);
  });

  it("gives up a call whose view's signal aborts while it waits for a session", async () => {
    const { world, client, api, watches } = await rooms();
    world.down();
    await nextEvent(client, "state");
    const controller = new AbortController();
    const signals = [controller.signal, AbortSignal.abort("early")];
    const calls = signals.map((signal) => rejection(withOptions(api, { signal }).watch(() => {})));
    controller.abort("late");
    await Promise.all([nextEvent(client, "session"), world.up()]);
    await api.open({ id: "after the recipes" });
    expect([await Promise.all(calls), watches]).to.deep.equal([["late", "early"], []]);
  });

  it("refuses a stream, which it could not send again", async () => {
    const { api } = await rooms();
    expect((await rejection(api.open({ id: new ReadableStream() }))).message).to.include("cannot send a stream again");
  });

  it("sends an idempotent method's call again, with the same key", async () => {
    const { world, api, keys } = await rooms();
    const booked = api.book();
    await until(() => keys.length === 1);
    world.crash();
    await world.up();
    expect(await booked).to.equal("booked");
    expect(keys[0])
      .to.match(/^[\da-f]{32}$/)
      .and.to.equal(keys[1]);
  });
});
