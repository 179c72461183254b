// frameworks/live.test.ts has the tests in a browser.
import { expect } from "chai";
import { createElement } from "react";
import { renderToString } from "react-dom/server";
import { useLive } from "farcall/react";
import { inMemory } from "../support/connections.js";

describe("useLive in server rendering", () => {
  it("is loading, opens nothing, and still makes the call of a mutation", async () => {
    const { client } = await inMemory({});
    for (const connection of [client, undefined]) {
      let result;
      renderToString(createElement(() => ((result = useLive(connection, () => expect.fail("opened"), [])), null)));
      const { mutate, ...state } = result;
      expect(state).to.deep.equal({ value: undefined, error: undefined, loading: true, stale: false, pending: false });
      expect(await mutate(() => 7)).to.equal(7);
    }
  });
});
