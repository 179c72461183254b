import { expect } from "chai";
import { keep, release, remote } from "farcall";
import { deployment } from "../support/deploys.js";
import { deferred } from "../support/waiting.js";

describe("two kept proxies that a deploy binds to one object", () => {
  /** `latest()` is a at first, and b after the deploy. The new server answers it first, then doc("b"), then doc("a"). */
  async function converge(keepsA: boolean) {
    const gates = { a: deferred(), b: deferred() };
    const site = await deployment((generation) => {
      const docs = { a: remote({ name: () => "a" }), b: remote({ name: () => "b" }) };
      const doc = async (id) => (generation > 1 && (await gates[id].promise), docs[id]);
      return { root: { doc, latest: () => (generation === 1 ? docs.a : docs.b), ping() {} } };
    });
    const client = await site.connect();
    const kept = (fn) => keep<any>(client, fn, { onError() {} });
    const latest = await kept(() => client.root.latest());
    const a = keepsA && (await kept(() => client.root.doc("a")));
    const b = await kept(() => client.root.doc("b"));
    await site.roll(client);
    for (const gate of [gates.b, gates.a]) {
      await client.root.ping();
      gate.resolve();
      await client.root.ping();
    }
    return { latest, a, b };
  }

  it("keeps one when the other dies of a conflict", async () => {
    const { b } = await converge(true);
    expect(await b.name()).to.equal("b");
  });

  it("keeps one when the other is released", async () => {
    const { latest, b } = await converge(false);
    release(latest);
    expect(await b.name()).to.equal("b");
  });
});
