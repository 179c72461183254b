import { expect } from "chai";
import { servePage } from "../../browser-tests/support/pages.js";
import { launchWebKit } from "../../scripts/webkit.mjs";
import { startServer } from "../support/connections.js";
import { deferred } from "../support/waiting.js";

describe("in WebKit, a ReadableStream that arrives", () => {
  it("works with for await, to its end, to a break and to an error, and as a body", async function () {
    this.timeout(600_000);
    const cancelled = deferred();
    const root = {
      finite: () => new Blob(["whole"]).stream(),
      endless: () => new ReadableStream({ pull: (source) => source.enqueue(1), cancel: () => cancelled.resolve() }),
      broken: () => new ReadableStream({ pull: (source) => source.error(new Error("broken")) }),
      handle: async (request: Request) => new Response(await request.text()),
    };
    const webkit = await launchWebKit();
    try {
      await webkit.goto((await servePage()).url);
      const seen = await webkit.evaluate(
        async (address: string) => {
          const api = (await farcall.connect(address)).root;
          const seen: unknown[] = [];
          const response = await api.handle(new Request("/", { method: "POST", body: "body" }));
          for (const stream of [await api.finite(), await api.endless(), await api.broken(), response.body]) {
            try {
              for await (const item of stream) {
                seen.push(item === 1 ? item : new TextDecoder().decode(item));
                if (item === 1) break;
              }
            } catch (error) {
              seen.push((error as Error).message);
            }
            seen.push(stream.locked);
          }
          return seen;
        },
        (await startServer({ root })).url,
      );
      expect(seen).to.deep.equal(["whole", false, 1, false, "broken", false, "body", false]);
      await cancelled.promise;
    } finally {
      await webkit.close();
    }
  });
});
