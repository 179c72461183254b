import { fork } from "node:child_process";
import { once } from "node:events";
import { startDashboard, type Dashboard } from "./dashboard.js";

/** Serves the dashboard in this process, and after each restart in a new one. */
export async function startRestartable(port: number, folder: string): Promise<Dashboard> {
  let restarting: Promise<void> | undefined;
  let isClosed = false;
  const restart = (): Promise<void> => (restarting ??= replace().finally(() => (restarting = undefined)));
  const first = await startDashboard(port, folder, { restart });
  let closeCurrent = (): Promise<unknown> => first.close();

  /** The new process loads first, so that the port is unserved only for a moment. */
  async function replace(): Promise<void> {
    const child = fork(new URL("replacement.ts", import.meta.url), [`${first.port}`, folder], {
      execArgv: ["--import=tsx"],
      cwd: import.meta.dirname,
    });
    const exited = once(child, "exit");
    await Promise.race([once(child, "message"), exited]);
    if (isClosed) child.kill();
    if (isClosed || !child.connected) throw new Error("The new process did not start");
    child.on("message", () => void restart().catch(console.error));
    const tell = (order: string): unknown => child.connected && child.send(order);
    // Not awaited: the server that closes waits for the call that asked for this.
    void closeCurrent().then(() => tell("listen"));
    closeCurrent = () => (tell("close"), exited);
  }

  return {
    ...first,
    async close() {
      isClosed = true;
      await closeCurrent();
    },
  };
}
