import { expect } from "chai";
import { Topic } from "farcall";
import { live } from "farcall/live";
import { openPage } from "../../browser-tests/support/pages.js";
import { deployment } from "../support/deploys.js";
import { INSTALL_TIMEOUT, startInApp } from "../support/package.js";
import { deferred, until } from "../support/waiting.js";
import { installed } from "./support.js";

const FRAMEWORKS = ["react", "vue", "svelte"];

describe("live values in React, Vue and Svelte", function () {
  this.timeout(INSTALL_TIMEOUT);

  it("shows changes and optimistic updates, through a deploy, and stops at the unmount", async () => {
    const lists = { first: [{ id: "a", title: "a" }], second: [{ id: "z", title: "z" }] };
    const changes = new Topic<void>();
    const opened: string[] = [];
    /** The methods wait for this. */
    let gate = deferred();
    gate.resolve();
    const root = {
      async list(name) {
        opened.push(name);
        await gate.promise;
        return live(() => lists[name], { on: changes });
      },
      async add(name, title) {
        await gate.promise;
        lists[name].push({ id: title, title });
        changes.publish();
      },
    };
    const site = await deployment(() => ({ root, closeTimeout: 200 }));
    const app = await startInApp(await installed("live"), process.execPath, "serve.mjs");
    const page = await openPage(`${app.url}#${site.relay.url}`);
    const shows = (selector: string, text: string) => page.locator(selector).getByText(text, { exact: true }).waitFor();
    const allShow = (text: string) => Promise.all(FRAMEWORKS.map((name) => shows(`#${name} p`, text)));

    await allShow("a");
    await shows("#react output", "a");
    // React's two hooks have each opened it once, in spite of StrictMode.
    expect(opened).to.have.length(4);

    let titles = "a";
    for (const name of FRAMEWORKS) {
      gate = deferred();
      await page.locator(`#${name}`).getByText("Add").click();
      await shows(`#${name} p`, `${(titles += `+${name}`)} pending`);
      gate.resolve();
      await allShow(titles);
    }

    await page.evaluate("renderedRows.length = 0");
    site.crash();
    await allShow(`${titles} stale`);
    lists.first[0].title = "b";
    await site.up();
    await allShow((titles = titles.replace("a", "b")));
    await page.waitForFunction("renderedRows.length > 0");
    expect(await page.evaluate("renderedRows")).to.deep.equal(["b"]);

    gate = deferred();
    await page.getByText("Switch").click();
    await Promise.all([shows("#react p", "loading"), shows("#react output", `${titles} loading stale`)]);
    gate.resolve();
    await Promise.all([shows("#react p", "z"), shows("#react output", "z")]);

    await page.evaluate("unmountAll()");
    await until(() => changes.size === 0 && site.server.statistics.exports === 0);
  });
});
