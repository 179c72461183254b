import { expect } from "chai";
import { afterTest } from "../node-tests/support/clean-up.js";
import { startProcess } from "../node-tests/support/processes.js";
import { until } from "../node-tests/support/waiting.js";
import { openPage } from "./support/pages.js";

describe("the NATS demo", () => {
  it("relays proxies and a topic through two gateways, and outlives its instances", async function () {
    this.timeout(180_000);
    const demo = startProcess(new URL("../demo/nats/main.ts", import.meta.url));
    // Killed outright, it would leave its nats-server running.
    const stop = () => (demo.child.kill("SIGTERM"), demo.exited);
    afterTest(stop);
    const page = await openPage(/http:\S+/.exec(await demo.line())![0]);
    const [a, b] = [0, 1].map((index) => {
      const section = page.locator("section").nth(index);
      const part = (name: string) => section.locator(`[data-part="${name}"]`);
      const text = async (name: string) => (await part(name).textContent())!;
      return {
        part,
        text,
        click: (name: string) => section.getByRole("button", { name }).click(),
        shows: (name: string, hasText: string | RegExp) => part(name).filter({ hasText }).waitFor(),
      };
    });
    await Promise.all([a, b].map((side) => side.shows("instance", /instance [12]/)));
    expect([await a.text("gateway"), await b.text("gateway")]).to.deep.equal(["gateway A", "gateway B"]);

    await a.part("text").fill("<b>hello</b>");
    await a.click("Publish");
    await b.shows("news", "gateway A: a page says “<b>hello</b>”");

    // A proxy dropped in the page frees the object two hops away, and one that is held does not.
    await a.click("Count");
    await a.shows("result", /Counter 1 on instance \d is at 1/);
    await page.requestGC();
    await a.click("Count");
    await a.shows("result", "is at 2");
    await a.click("Drop");
    await until(
      async () => (await b.text("news")).includes("freed counter 1, and holds 0"),
      () => page.requestGC(),
    );
    await a.click("Count");
    await a.shows("result", "Counter 2");
    await a.click("Release");
    await b.shows("news", "freed counter 2, and holds 0");

    for (const [button, result] of [
      ["Drain", "finished its calls"],
      ["Kill", "the session is lost"],
    ]) {
      const before = await a.text("instance");
      await a.click(button);
      await a.shows("result", result);
      await a.shows("instance", new RegExp(`^(?!${before})instance`));
      await a.click("Count");
      await a.shows("result", `on ${await a.text("instance")} is at 1`);
      await a.click("Release");
    }

    // Its output closes only when every process that shares it has ended.
    expect(await stop()).to.equal(0);
    expect(demo.stderr()).to.equal("");
  });
});
