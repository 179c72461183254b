import { forkChild } from "./child.mjs";

/**
 * Starts a contender's server and its client, each in a process of its own, and opens the workload's connections.
 * With `chromium`, the client is a page.
 */
export async function startPair(contender, workload, { chromium, serverFlags } = {}) {
  const server = forkChild(new URL("server.mjs", import.meta.url), { execArgv: serverFlags });
  let client;
  async function stop() {
    await client?.stop();
    await server.stop();
  }
  try {
    client = chromium ? await chromium.openPage(contender) : forkChild(new URL("client.mjs", import.meta.url));
    const url = await server.ask("start", contender, workload);
    await client.ask("open", contender, url, workload.connections ?? 1);
    return { server, client, url, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
