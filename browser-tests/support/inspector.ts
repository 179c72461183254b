import { build } from "esbuild";
import type { Page } from "playwright";
import type { RMIServerOptions } from "../../src/server/index.js";
import { startServer } from "../../node-tests/support/connections.js";
import { projectRoot } from "../../node-tests/support/processes.js";
import { openPage, servePage } from "./pages.js";

declare global {
  /** In a page from `openInspected`. */
  var connection: any, root: any, inspect: any, follow: any, core: any, removeInspector: () => void, kept: any;
}

const ENTRY = `
  import * as farcall from "farcall";
  import * as core from "farcall/core";
  import { inspect } from "farcall/inspector";
  import { follow } from "farcall/live";
  Object.assign(globalThis, { farcall, core, inspect, follow, __name: (fn) => fn });`;

let bundled: Promise<string> | undefined;

async function bundle() {
  const stdin = { contents: ENTRY, resolveDir: projectRoot };
  return (await build({ stdin, bundle: true, format: "esm", target: "es2022", write: false })).outputFiles[0].text;
}

/** Opens a page that allows no inline style or script and requires Trusted Types, and connects it to `root`. */
export async function openConnected(root: object, options: RMIServerOptions = {}) {
  const files = { "/main.js": await (bundled ??= bundle()) };
  const policy = "; style-src 'none'; require-trusted-types-for 'script'; trusted-types 'none'";
  const { httpServer, url } = await servePage(files, policy);
  const server = await startServer({ httpServer, port: undefined, path: "/rmi", root, ...options });
  const page = await openPage(url);
  await page.evaluate(async () => {
    globalThis.connection = await farcall.connect("/rmi", { reconnect: { holdCalls: 60_000 } });
    globalThis.root = connection.root;
  });
  return { page, server };
}

export async function openInspected(root: object, options?: RMIServerOptions) {
  const opened = await openConnected(root, options);
  await opened.page.evaluate(() => void (globalThis.removeInspector = inspect(connection)));
  return opened;
}

export const callRow = (page: Page, text: string | RegExp) => page.getByRole("option").filter({ hasText: text });
export const treeRow = (page: Page, text: string | RegExp) => page.getByRole("treeitem").filter({ hasText: text });
export const openTab = (page: Page, name: string) => page.getByRole("tab", { name }).click();

/** All the text in the panel, hidden or not. */
export const panelText = (page: Page) => page.locator("farcall-inspector .panel").evaluate((node) => node.textContent!);
