import { runsOnBun } from "../contenders/index.mjs";
import { bunPath } from "./bun.mjs";
import { forkChild } from "./child.mjs";
import { startLink } from "./link.mjs";

/**
 * Starts a contender's server and its client, each in a process of its own, and opens the workload's connections.
 * With `chromium`, the client is a page. With the workload's `link`, a slow network stands between them.
 */
export async function startPair(contender, workload, { chromium, serverFlags } = {}) {
  const execPath = runsOnBun(contender) ? bunPath() : undefined;
  const server = forkChild(new URL("server.mjs", import.meta.url), { execArgv: serverFlags, execPath });
  let client;
  let link;
  async function stop() {
    await client?.stop();
    await link?.stop();
    await server.stop();
  }
  try {
    client = chromium ? await chromium.openPage(contender) : forkChild(new URL("client.mjs", import.meta.url));
    const direct = await server.ask("start", contender, workload);
    link = workload.link && (await startLink(direct, workload.link));
    const url = link?.url ?? direct;
    await client.ask("open", contender, url, workload.connections ?? 1, workload.options);
    return { server, client, url, stop };
  } catch (error) {
    await stop();
    throw error;
  }
}
