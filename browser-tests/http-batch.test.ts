import { expect } from "chai";
import { remote } from "farcall";
import { batchServers } from "../node-tests/support/batches.js";
import { openPage, servePage } from "./support/pages.js";

const openBlankPage = async () => openPage((await servePage({}, "; connect-src http://127.0.0.1:*")).url);

describe("httpBatch in a page", () => {
  it("asks for its login once for each batch, and splits a batch that is too large", async () => {
    let logins = 0;
    const root = { size: (bytes: Uint8Array) => bytes.length, user: () => remote({ name: () => "Ada" }) };
    const limits = { maxMessageBytes: 50_000 };
    const { url } = await batchServers.RMIServer({ root, limits, authenticate: () => ++logins });
    const page = await openBlankPage();
    const callThree = (size: number) =>
      page.evaluate(
        async ([address, length]) => {
          let asked = 0;
          const api = farcall.httpBatch(address, { auth: () => `nonce ${++asked}`, split: true });
          const bytes = new Uint8Array(length);
          return [...(await Promise.all([api.size(bytes), api.size(bytes), api.user().name()])), asked];
        },
        [url, size] as const,
      );
    expect([await callThree(1), logins]).to.deep.equal([[1, 1, "Ada", 1], 1]);
    expect([await callThree(40_000), logins]).to.deep.equal([[40_000, 40_000, "Ada", 1], 3]);
  });
});
