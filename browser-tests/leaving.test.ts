import { expect } from "chai";
import { startServer } from "../node-tests/support/connections.js";
import { released } from "../node-tests/support/release.js";
import { afterTest } from "../node-tests/support/clean-up.js";
import { until } from "../node-tests/support/waiting.js";
import { openPage } from "./support/pages.js";

async function startReleased(options) {
  const server = await new released.server.RMIServer(options).start();
  afterTest(() => server.closeWait());
  return server;
}

describe("a page that saves its work as it is left", () => {
  for (const [version, start] of Object.entries({ current: startServer, released: startReleased })) {
    for (const how of ["navigates", "reloads", "closes"]) {
      it(`is heard by a ${version} server when it ${how}, and leaves no session behind`, async () => {
        const saved: string[] = [];
        const errors: unknown[] = [];
        const server = await start({
          root: { save: (text) => saved.push(text) },
          onError: (error) => errors.push(error),
        });
        const page = await openPage();
        await page.evaluate(async (url) => {
          const api = farcall.oneWay((await farcall.connect(url)).root);
          addEventListener("pagehide", () => api.save("pagehide"));
          document.addEventListener("visibilitychange", () => api.save("visibilitychange"));
        }, server.url);
        if (how === "navigates") await page.goto("about:blank");
        else await (how === "reloads" ? page.reload() : page.close({ runBeforeUnload: true }));
        await until(() => server.connections.length === 0, undefined, 20_000);
        expect([saved.sort(), errors]).to.deep.equal([["pagehide", "visibilitychange"], []]);
      });
    }
  }
});
