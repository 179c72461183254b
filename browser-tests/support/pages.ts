import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { expect } from "chai";
import type { Browser, Page } from "playwright";
import { afterFile, afterTest } from "../../node-tests/support/clean-up.js";
import { projectRoot } from "../../node-tests/support/processes.js";
import { launchChromium, launchFirefox } from "../../scripts/browsers.mjs";

declare global {
  /** In a page: the exports of the built, minified bundle. */
  var farcall: any;
}

/** Firefox reports a socket that the test has cut as an error of the page. */
const SOCKET_NOTICE = /^The connection to ws:.* was interrupted/;

let launched: Promise<Browser> | undefined;

/** One browser for all the tests of a file: Chromium, or Firefox with FARCALL_TEST_BROWSER=firefox. */
export function browser() {
  if (launched) return launched;
  const own = (launched = process.env.FARCALL_TEST_BROWSER === "firefox" ? launchFirefox() : launchChromium());
  afterFile(async () => {
    launched = undefined;
    await (await own).close();
  });
  return own as Promise<Browser>;
}

/**
 * Serves a page that loads the built bundle under `default-src 'self'`, and more files by path.
 * `connectSrc` lets it reach other ports; without it, share the returned server.
 */
export async function servePage(
  files: Record<string, string> = {},
  connectSrc = "; connect-src 'self' ws://127.0.0.1:*",
) {
  const all: Record<string, string> = {
    "/": `<!doctype html><title>test</title><link rel="icon" href="/icon"><script type="module" src="/main.js"></script>`,
    "/icon": "",
    // tsx wraps the functions that tests pass to `evaluate` in __name.
    "/main.js": `import * as farcall from "/farcall.js"; Object.assign(globalThis, { farcall, __name: (fn) => fn });`,
    "/farcall.js": await readFile(
      join(process.env.FARCALL_TEST_DIST ?? join(projectRoot, "dist"), "farcall.min.js"),
      "utf8",
    ),
    ...files,
  };
  const httpServer = createServer((request, response) => {
    const body = all[request.url!];
    response.writeHead(body === undefined ? 404 : 200, {
      "content-type": request.url!.endsWith(".js") ? "text/javascript" : "text/html",
      "content-security-policy": `default-src 'self'${connectSrc}`,
    });
    response.end(body);
  });
  await once(httpServer.listen(0, "127.0.0.1"), "listening");
  afterTest(() => httpServer.close().closeAllConnections());
  return { httpServer, url: `http://127.0.0.1:${(httpServer.address() as AddressInfo).port}/` };
}

/** Opens a page, by default one from `servePage`. An uncaught error or a policy violation in it fails the test. */
export async function openPage(url?: string, prepare?: (page: Page) => unknown) {
  const address = url ?? (await servePage()).url;
  const context = await (await browser()).newContext();
  const page = await context.newPage();
  const problems: string[] = [];
  page.on("pageerror", (error) => SOCKET_NOTICE.test(error.message) || problems.push(String(error)));
  page.on(
    "console",
    (message) => /^violation|Content.Security.Policy/i.test(message.text()) && problems.push(message.text()),
  );
  await page.addInitScript(
    `addEventListener("securitypolicyviolation", (event) => console.log("violation", event.blockedURI))`,
  );
  afterTest(async () => {
    await context.close();
    expect(problems).to.deep.equal([]);
  });
  await prepare?.(page);
  await page.goto(address);
  return page;
}
