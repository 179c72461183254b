import { join } from "node:path";
import { expect } from "chai";
import { openPage } from "../../browser-tests/support/pages.js";
import { INSTALL_TIMEOUT, startInApp } from "../support/package.js";
import { until } from "../support/waiting.js";
import { startShop } from "./shop.js";
import { edit, installed } from "./support.js";

describe("a React app with decorators in Vite", function () {
  this.timeout(INSTALL_TIMEOUT);
  let folder: string;
  before(async () => (folder = await installed("vite")));

  async function open(mode: string) {
    const [site, shop] = await Promise.all([startInApp(folder, process.execPath, "serve.mjs", mode), startShop()]);
    const page = await openPage(`${site.url}#${shop.server.url}`);
    await page.getByText("edition 0,ALL DAY,no news").waitFor();
    return { page, ...shop };
  }

  it("runs when it is built", async () => {
    const { page, news } = await open("build");
    await until(() => news.size === 1);
    news.publish("open late");
    await page.getByText("open late").waitFor();
  });

  it("keeps one socket and one subscription through hot reloads", async () => {
    const { page, server, news } = await open("develop");
    await page.evaluate("globalThis.neverReloaded = true");
    for (const edition of [1, 2, 3]) {
      edit(join(folder, "connection.ts"), (text) => text.replace(/edition \d/, `edition ${edition}`));
      await page.getByText(`edition ${edition},ALL DAY`).waitFor();
    }
    expect([await page.evaluate("globalThis.neverReloaded"), server.connections.length]).to.deep.equal([true, 1]);
    await until(() => news.size === 1 && server.statistics.exports === 1);
  });
});
