import type { Socket } from "node:net";
import { expect } from "chai";
import { startServer } from "../node-tests/support/connections.js";
import { openPage } from "./support/pages.js";

describe("a page whose server has compression", () => {
  it("needs no option, and gets its results in order", async () => {
    const sockets: Socket[] = [];
    const { url } = await startServer({
      root: { echo: (value) => value },
      compression: true,
      validateSocket: ({ socket }) => void sockets.push(socket),
    });
    const page = await openPage();
    const arrivals = await page.evaluate(async (address) => {
      const { root } = await farcall.connect(address);
      const texts = [1, 2000, 1, 500_000, 1, 2000].map((count) => "some text ".repeat(count));
      const order: number[] = [];
      await Promise.all(texts.map(async (text, index) => order.push((await root.echo(text)) === text ? index : -1)));
      return order;
    }, url);
    expect(arrivals).to.deep.equal([0, 1, 2, 3, 4, 5]);
    expect(Math.max(sockets[0].bytesRead, sockets[0].bytesWritten)).to.be.below(100_000);
  });
});
