import { expect } from "chai";
import { httpBatch, remote, withOptions } from "farcall";
import { batchServers } from "../support/batches.js";
import { loadRelease } from "../support/release.js";
import { afterTest } from "../support/clean-up.js";
import { rejection } from "../support/waiting.js";

const previous = await loadRelease("77ddf08");
const photo = (size = 800_000) => new Uint8Array(size);
const range = (length: number) => Array.from({ length }, (_, index) => index);
const nested = (depth: number) => range(depth).reduce<unknown>((inner) => [inner], 0);

function album() {
  const log: unknown[] = [];
  const root = {
    save: (label: unknown, _data?: unknown) => (log.push(label), label),
    open: (id: number) => remote({ save: (_data?: unknown) => (log.push(id), id) }),
  };
  return { root, log };
}

for (const [name, serve] of Object.entries(batchServers)) {
  describe(`httpBatch with split, to a public ${name}`, () => {
    const start = async (options: object = {}) => {
      const { root, log } = album();
      const served = await serve({ root, profile: "public", ...options });
      return { ...served, log, api: served.client({ split: true }) };
    };

    it("is named, with the limit, when a batch without it is refused", async () => {
      const { client, log } = await start();
      const api = client();
      const [large] = await Promise.all(range(3).map((n) => rejection(api.save(n, photo()))));
      const [many] = await Promise.all(range(1001).map((n) => rejection(api.save(n))));
      expect(large.message).to.include("limits.maxMessageBytes").and.include("2097152").and.include("`split: true`");
      expect(many.message).to.include("limits.maxPendingCalls").and.include("1000").and.include("`split: true`");
      expect(log).to.deep.equal([]);
    });

    it("sends three photos, and 1,001 small calls, once each and in order", async () => {
      const { api, log } = await start();
      expect(await Promise.all(range(3).map((n) => api.save(n, photo())))).to.deep.equal(range(3));
      expect(await Promise.all(range(1001).map((n) => api.save(n)))).to.deep.equal(range(1001));
      expect(log).to.deep.equal([...range(3), ...range(1001)]);
    });

    const tooLarge = {
      bytes: photo(3_000_000),
      "bytes, by a few": photo(2 ** 21 + 100),
      items: range(150_000).fill(0),
      levels: nested(70),
    };
    for (const [what, data] of Object.entries(tooLarge)) {
      it(`fails only the call that has too many ${what}, and those that depend on it`, async () => {
        const { api, log } = await start();
        const before = api.save("before");
        const large = api.save("large", data);
        const failures = [large, api.save(large)].map(rejection);
        expect(await Promise.all([before, api.save("after")])).to.deep.equal(["before", "after"]);
        for (const error of await Promise.all(failures))
          expect(error).to.include({ code: "RMI_LIMIT", outcome: "not-run" });
        expect(log).to.deep.equal(["before", "after"]);
      });
    }

    it("keeps dependent calls together", async () => {
      const { api, log } = await start();
      expect(await Promise.all(range(4).map((id) => api.open(id).save(photo())))).to.deep.equal(range(4));
      expect(log).to.deep.equal(range(4));
    });

    it("fails interleaved chains, which it could send only in another order", async () => {
      const { api, log } = await start();
      const albums = range(4).map((id) => api.open(id));
      const [error] = await Promise.all(albums.map((opened) => rejection(opened.save(photo()))));
      expect([error.outcome, log]).to.deep.equal(["not-run", []]);
      expect(error.message).to.include("cannot be split");
    });

    it("does not send a call that was cancelled while an earlier part ran", async () => {
      const stop = new AbortController();
      const log: unknown[] = [];
      const { api } = await start({ root: { save: (label: unknown) => (stop.abort(), log.push(label)) } });
      const calls = range(2).map((n) => api.save(n, photo(1_500_000)));
      await rejection(withOptions<any>(api, { signal: stop.signal }).save("cancelled"));
      await Promise.all(calls);
      expect(log).to.deep.equal([0, 1]);
    });

    it("sends nothing again after any other refusal", async () => {
      const { api, statuses } = await start({ authenticate: () => null });
      await Promise.all(range(4).map((n) => rejection(api.save(n))));
      expect(statuses).to.deep.equal([401]);
    });
  });
}

describe("httpBatch with split, to a server of the previous release", () => {
  it("sends the parts that the server accepts", async () => {
    const { root, log } = album();
    const server = await new previous.server.RMIServer({ root, profile: "public", httpBatch: true }).start();
    afterTest(() => server.closeWait());
    const api = httpBatch<any>(server.url, { split: true });
    await Promise.all(range(3).map((id) => api.open(id).save(photo())));
    expect(log).to.deep.equal(range(3));
  });
});
