import { setTimeout } from "node:timers/promises";
import { startLoaded } from "../../fixtures/loads/run.js";
import { overSocket, startClient } from "../../support/connections.js";
import { deferred, rejection, until } from "../../support/waiting.js";

const MiB = 2 ** 20;
const large = new Uint8Array(MiB);

async function* streamOf(...items: unknown[]) {
  yield* items;
}

const root = {
  ignore() {},
  refuse() {
    throw new Error("refused");
  },
  wait: (promise: Promise<unknown>) => promise.then(() => {}),
  async readOne(stream: AsyncIterable<unknown>) {
    for await (const _ of stream) return;
  },
  download: () => streamOf(large, large, large),
  failingSink: () => new WritableStream({ write: () => Promise.reject(new Error("full")) }),
};

const uses: Record<string, (api: any) => Promise<unknown>> = {
  "a promise that its method awaited": (api) => api.wait(Promise.resolve(large)),
  async "a promise that settles after its call"(api) {
    const { promise, resolve } = deferred();
    await api.ignore(promise);
    resolve(large);
  },
  "a blob": (api) => api.ignore(new Blob([large])),
  "a blob for a method that throws": (api) => rejection(api.refuse(new Blob([large]))),
  "an upload that was read in part": (api) => api.readOne(streamOf(large, large, large)),
  async "a download that was stopped"(api) {
    const stream = await api.download();
    await stream.next();
    await stream.return();
  },
  "an upload to a sink that fails": async (api) =>
    rejection(new Blob([large, large]).stream().pipeTo(await api.failingSink())),
};

describe("the charge for", () => {
  for (const [name, use] of Object.entries(uses)) {
    it(`${name} ends without a garbage collection`, async () => {
      const { api, server } = await overSocket(root, { profile: "public", promptCollections: false, onCallError() {} });
      const idleBytes = server.statistics.heldBytes;
      await use(api);
      await api.ignore();
      await until(() => server.statistics.heldBytes < idleBytes + 10_000);
    });
  }

  it("short uploads that have ended, and that nobody read, ends while the server is idle", async () => {
    // In this process, earlier tests may have made the collector back off for longer than a test waits.
    // Without its memory reducer, V8 does not collect merely because it is idle.
    const { url, doctor } = await startLoaded({ profile: "public" }, ["--no-memory-reducer"]);
    const client = await startClient(url);
    const heldBytes = async () => (await doctor.statistics()).heldBytes;
    const idleBytes = await heldBytes();
    await Promise.all(Array.from({ length: 5 }, () => client.root.ping(streamOf(new Uint8Array(50_000)))));
    await until(() => client.statistics.liveValues === 0);
    await client.root.ping();
    // Polling often would make enough garbage to cause a collection.
    await until(
      async () => (await heldBytes()) < idleBytes + 10_000,
      () => setTimeout(250),
    );
  });
});
