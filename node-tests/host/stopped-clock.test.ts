// On Cloudflare's network, performance.now() does not advance while code runs.
import { expect } from "chai";
import { httpBatch, oneWay } from "farcall";
import { afterTest } from "../support/clean-up.js";
import { startClient, startServer } from "../support/connections.js";

/** Returns the most units of work that the server did without letting the event loop turn. */
async function longestRun(rootFor: (unit: () => void) => object, burden: (api: any, url: string) => Promise<unknown>) {
  let [run, longest] = [0, 0];
  const unit = () => {
    if (run++ === 0) setImmediate(() => (run = 0));
    longest = Math.max(longest, run);
  };
  const server = await startServer({ root: { ...rootFor(unit), done: () => true }, httpBatch: true });
  const client = await startClient(server.url);
  const stoppedAt = performance.now();
  performance.now = () => stoppedAt;
  afterTest(() => Reflect.deleteProperty(performance, "now"));
  await burden(client.root, server.url.replace("ws:", "http:"));
  expect(longest).to.be.above(0);
  return longest;
}

const repeat = (count: number, make: () => unknown) => Promise.all(Array.from({ length: count }, make));

describe("where the clock stands still while code runs, a time slice still ends", () => {
  it("within many small calls", async () => {
    const burden = (api) => repeat(6000, () => oneWay(api as { unit(): void }).unit()).then(() => api.done());
    expect(await longestRun((unit) => ({ unit }), burden)).to.be.below(2000);
  });

  it("within the calls of one HTTP batch", async () => {
    const burden = (_, url) => {
      const batch = httpBatch<any>(url);
      return repeat(4000, () => batch.unit());
    };
    expect(await longestRun((unit) => ({ unit }), burden)).to.be.below(2000);
  });

  it("within a few calls that have large results", async () => {
    const rows = Array.from({ length: 20_000 }, (_, id) => `row ${id}`);
    const rootFor = (unit) => ({ read: () => (unit(), rows) });
    expect(await longestRun(rootFor, (api) => repeat(40, () => api.read()))).to.be.below(20);
  });
});
