import { expect } from "chai";
import { keep, namespace, remote } from "farcall";
import { deployment } from "../support/deploys.js";
import { rejection, until } from "../support/waiting.js";

/** Each server has a method named after its number, on its root, in a namespace and on an object. */
async function afterTwoDeploys(versionOf: (generation: number) => string | undefined) {
  const world = await deployment((generation) => {
    const methods = () => ({ [`only${generation}`]: () => generation });
    return {
      version: versionOf(generation),
      root: { ...methods(), inner: namespace(methods()), open: () => remote(methods()) },
    };
  });
  const client = await world.connect();
  const kept = await keep(client, () => client.root.open());
  await world.roll(client);
  await until(() => kept.only2);
  await world.roll(client);
  return [client.root, client.root.inner, kept];
}

describe("a method that a deploy has removed", () => {
  for (const [title, versionOf] of Object.entries({
    "each server states a version": (generation) => `${generation}`,
    "only the first server stated one": (generation) => (generation === 1 ? "1" : undefined),
    "the first server stated none": (generation) => (generation === 1 ? undefined : "2"),
  })) {
    it(`stays on its proxy, and the server refuses it, if ${title}`, async () => {
      for (const proxy of await afterTwoDeploys(versionOf)) {
        expect(await proxy.only3()).to.equal(3);
        for (const name of ["only1", "only2"]) {
          expect(await rejection(proxy[name]())).to.include({ code: "RMI_CALL_FORBIDDEN", outcome: "not-run" });
        }
      }
    });
  }

  it("is gone from its proxy if no version was stated", async () => {
    for (const proxy of await afterTwoDeploys(() => undefined)) {
      expect([proxy.only1, await proxy.only3()]).to.deep.equal([undefined, 3]);
    }
  });
});
